//! Pipelined writes, each of which must be acknowledged.

use std::ops::Range;
use std::thread;

use anyhow::{Result, ensure};
use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::Cluster;

const PIPELINE: u64 = 500;
const VALUE: &[u8; 20] = b"twenty bytes of data";

#[derive(Clone, Copy)]
pub enum Writes {
    /// SETs that go round this many keys.
    SetAmong(u64),
    /// A SET of a new key, and once that is acknowledged a DEL.
    CreateAndDelete,
    /// A SET of a new key that expires in 50 ms.
    Expiring,
    /// One more element of the key `large`, after these words.
    Element(&'static [&'static str]),
}

pub fn key(mut number: u64) -> [u8; 16] {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// Makes the writes with these numbers, over one connection to each of the replicas.
pub fn write(cluster: &Cluster, ids: &[u32], writes: Writes, numbers: Range<u64>) -> Result<()> {
    thread::scope(|scope| {
        let mut writers = Vec::new();
        for (turn, &id) in ids.iter().enumerate() {
            let (mut client, end) = (cluster.client(id)?, numbers.end);
            let mut starts =
                numbers.clone().step_by(PIPELINE as usize).skip(turn).step_by(ids.len());
            writers.push(scope.spawn(move || {
                starts.try_for_each(|at| pipeline(&mut client, writes, at..end.min(at + PIPELINE)))
            }));
        }
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked"))
    })
}

fn pipeline(client: &mut Client, writes: Writes, numbers: Range<u64>) -> Result<()> {
    if let Writes::Element(words) = writes {
        for (element, digits) in numbers.clone().map(|it| (key(it), it.reverse_bits().to_string()))
        {
            let words = words.iter().map(|&it| if it == "score" { &digits } else { it }.as_bytes());
            client.queue(&Vec::from_iter(words.chain([&element[..]])));
        }
        return numbers.map(|_| client.receive()).try_for_each(|reply| {
            let reply = reply?;
            ensure!(reply.error_code().is_none(), "{} got {reply:?}", words[0]);
            Ok(())
        });
    }
    let keys = if let Writes::SetAmong(keys) = writes { keys } else { u64::MAX };
    let words = if let Writes::Expiring = writes { 5 } else { 3 };
    for number in numbers.clone() {
        client.queue(&[&b"SET"[..], &key(number % keys), VALUE, b"PX", b"50"][..words]);
    }
    expect_each(client, numbers.clone(), &Reply::ok())?;
    if let Writes::CreateAndDelete = writes {
        numbers.clone().for_each(|number| client.queue(&[&b"DEL"[..], &key(number)]));
        expect_each(client, numbers, &Reply::Integer(1))?;
    }
    Ok(())
}

fn expect_each(client: &mut Client, numbers: Range<u64>, expected: &Reply) -> Result<()> {
    for number in numbers {
        let reply = client.receive()?;
        ensure!(reply == *expected, "write {number} got {reply:?}");
    }
    Ok(())
}
