//! Measures what shows only from inside the process: heap allocations, traffic per operation, and
//! how shards scale without sockets. `cargo bench --bench efficiency` prints Markdown tables.

mod costs;
mod scaling;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mimalloc::MiMalloc;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every call is passed on unchanged to mimalloc. Growing a block goes through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A GET, SET or INCR with a 16-byte key, and for SET a 20-byte value.
fn request(name: &str, key: usize, out: &mut Vec<u8>) {
    let key = format!("{}:{key:012}", if name == "INCR" { "sum" } else { "key" });
    let command: &[&str] =
        if name == "SET" { &[name, &key, "twenty bytes of data"] } else { &[name, &key] };
    larsm::internals::tools::client::encode_command(command, out);
}

fn main() -> anyhow::Result<()> {
    // `cargo test --benches` only checks that this builds.
    if std::env::args().any(|argument| argument == "--bench") {
        costs::run()?;
        scaling::run()?;
    }
    Ok(())
}
