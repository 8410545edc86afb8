//! The scripts that this thread has compiled. Nothing that a script can see depends on which.

use std::borrow::Cow;
use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashMap;

use crate::redis::commands::syntax::Outcome;
use crate::redis::keyspace::{ScriptId, ScriptUse};
use crate::redis::script::Script;

const MAX_SOURCE_BYTES: usize = 16 << 20;
/// What the shortest script counts as.
const OVERHEAD: usize = 1024;

#[derive(Default)]
struct Cache {
    scripts: HashMap<ScriptId, Rc<Script>>,
    source_bytes: usize,
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

pub fn get(id: ScriptId, source: &[u8], used: &mut ScriptUse) -> Outcome<Rc<Script>> {
    used.charge_for_compiling(id, source);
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
