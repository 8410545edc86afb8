//! The machine under test, and what can be seen of a copy of it.

use std::fmt::{self, Debug};

use super::instance::Instance;
use crate::replica::{Standing, StateMachine};

pub struct Subject<'a, M, V> {
    pub new_machine: &'a dyn Fn() -> M,
    pub observe: &'a dyn Fn(&M) -> V,
}

/// What must be the same on replicas that have applied the same updates.
#[derive(PartialEq)]
pub struct Look<V> {
    pub view: V,
    standing: Standing,
}

impl<M: StateMachine, V> Subject<'_, M, V> {
    pub fn empty(&self) -> Instance<M> {
        Instance::new((self.new_machine)())
    }

    pub fn look(&self, instance: &Instance<M>) -> Look<V> {
        Look { view: (self.observe)(&instance.machine), standing: instance.standing }
    }
}

impl<V: Debug> Debug for Look<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Standing { epoch, digest, .. } = self.standing;
        write!(f, "{:?}", self.view)?;
        if epoch.0 > 0 || digest.value != 0 {
            write!(f, " after {} fences, with the digest {:x}", epoch.0, digest.value)?;
        }
        Ok(())
    }
}
