//! Small parts that every layer may use, and that know nothing of replicas.

pub mod codec;
pub mod rope;
pub mod rules;
pub mod trash;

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
