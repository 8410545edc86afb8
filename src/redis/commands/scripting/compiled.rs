//! The scripts that this thread has compiled. Nothing that a script can see depends on which.

use std::borrow::Cow;
use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashMap;

use crate::redis::commands::syntax::Outcome;
use crate::redis::keyspace::ScriptId;
use crate::redis::script::Script;

const MAX_SOURCE_BYTES: usize = 16 << 20;
/// What the shortest script counts as.
const OVERHEAD: usize = 1024;
/// One that is longer could push the others out, so it pays for being compiled each time.
const ORDINARY_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Cache {
    scripts: HashMap<ScriptId, Rc<Script>>,
    source_bytes: usize,
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

pub fn get(id: ScriptId, source: &[u8], steps_used: &mut u64) -> Outcome<Rc<Script>> {
    *steps_used += 8 * source.len().saturating_sub(ORDINARY_BYTES) as u64;
    CACHE.with_borrow_mut(|cache| {
        if let Some(script) = cache.scripts.get(&id) {
            return Ok(Rc::clone(script));
        }
        let script = Rc::new(Script::compile(source).map_err(Cow::from)?);
        if cache.source_bytes > MAX_SOURCE_BYTES {
            *cache = Cache::default();
        }
        cache.source_bytes += OVERHEAD + source.len();
        cache.scripts.insert(id, Rc::clone(&script));
        Ok(script)
    })
}
