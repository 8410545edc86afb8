//! Small parts that every layer may use, and that know nothing of replicas.

pub mod bytes;
pub mod codec;
pub mod group;
pub mod rope;
pub mod rules;
pub mod trash;

use std::rc::Rc;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning: the panic that caused it is reported where it happened.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The start of a stranger's bytes, fit to be quoted in a message.
pub fn printable(bytes: &[u8]) -> String {
    let shown =
        |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { char::from(byte) } else { '?' };
    bytes.iter().take(128).map(shown).collect()
}

/// As `Rc::make_mut`, which is too large to be inlined, with the copying apart.
#[inline(always)]
pub fn unshared<T: Clone>(value: &mut Rc<T>) -> &mut T {
    #[cold]
    fn unshare<T: Clone>(value: &mut Rc<T>) {
        Rc::make_mut(value);
    }
    if Rc::get_mut(value).is_none() {
        unshare(value);
    }
    Rc::get_mut(value).expect("it is not shared any more")
}
