//! What the scripts of one job have used of their limits.

use super::scripts::ScriptId;

#[derive(Default)]
pub struct ScriptUse {
    pub steps: u64,
    /// Most jobs have one script, which needs no allocation.
    first: Option<ScriptId>,
    others: Option<hashbrown::HashSet<ScriptId>>,
    source_bytes: u64,
}

impl ScriptUse {
    const FREE_SOURCE_BYTES: u64 = 64 << 10;
    const STEPS_TO_COMPILE_A_BYTE: u64 = 32;

    /// Each script pays once for being compiled, whether or not this replica has it cached.
    pub fn charge_for_compiling(&mut self, id: ScriptId, source: &[u8]) {
        let is_new = match self.first {
            Some(first) => first != id && self.others.get_or_insert_default().insert(id),
            None => true,
        };
        self.first.get_or_insert(id);
        if is_new {
            let bytes = source.len() as u64;
            let free = Self::FREE_SOURCE_BYTES.saturating_sub(self.source_bytes);
            self.steps += Self::STEPS_TO_COMPILE_A_BYTE * bytes.saturating_sub(free);
            self.source_bytes += bytes;
        }
    }
}
