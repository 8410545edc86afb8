//! The limits that a job runs under. They are its origin's, since replicas' settings may differ.

use crate::base::codec::{Malformed, Put, Reader};
use crate::config::Limits;

/// In the first word: the other limits follow.
const IS_WHOLE: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
pub struct Terms {
    pub max_value_size: usize,
    // These reach other replicas only with a script.
    pub max_key_size: usize,
    pub max_reply_size: usize,
    pub max_script_steps: u64,
    pub max_script_memory: usize,
}

impl Terms {
    pub fn of(limits: &Limits) -> Self {
        let Limits { max_value_size, max_key_size, max_reply_size, .. } = *limits;
        let Limits { max_script_steps, max_script_memory, .. } = *limits;
        Self { max_value_size, max_key_size, max_reply_size, max_script_steps, max_script_memory }
    }

    pub(super) fn put(&self, has_script: bool, out: &mut Vec<u8>) {
        out.put_u32(self.max_value_size as u32 | if has_script { IS_WHOLE } else { 0 });
        if has_script {
            let sizes = [self.max_key_size, self.max_reply_size, self.max_script_memory];
            sizes.into_iter().for_each(|it| out.put_u64(it as u64));
            out.put_u64(self.max_script_steps);
        }
    }

    #[inline]
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let first = reader.u32()?;
        let mut next = || if first & IS_WHOLE == 0 { Ok(0) } else { reader.u64() };
        Ok(Self {
            max_value_size: (first & !IS_WHOLE) as usize,
            max_key_size: next()? as usize,
            max_reply_size: next()? as usize,
            max_script_memory: next()? as usize,
            max_script_steps: next()?,
        })
    }
}
