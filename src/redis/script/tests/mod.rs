//! Scripts run against a server that echoes.

mod determinism;
mod language;
mod libraries;
mod limits;
mod replies;

use super::{Interrupted, Invocation, Script, Server};
use crate::redis::resp::{Args, Protocol, Replies, Span};

/// `raw` answers with its argument as the reply, `stop` interrupts, `slow` takes a million steps,
/// and any other command answers with its own words.
struct Echo;

impl Server for Echo {
    fn call(&mut self, command: Args<'_>, reply: &mut Replies<'_>) -> Result<u64, Interrupted> {
        match command.at(0) {
            b"raw" => reply.out.extend_from_slice(command.at(1)),
            b"stop" => return Err(Interrupted),
            _ => {
                reply.array(command.len());
                command.iter().for_each(|word| reply.bulk(word));
            }
        }
        Ok(if command.is(0, "slow") { 1_000_000 } else { 0 })
    }

    fn permits(&mut self, command: Args<'_>) -> Option<bool> {
        (!command.is(0, "unknown")).then(|| command.is(0, "get"))
    }
}

#[derive(Clone, Copy)]
struct Setup {
    protocol: Protocol,
    seed: u64,
    steps: u64,
    max_memory: usize,
    max_reply_size: usize,
}

const USUAL: Setup = Setup {
    protocol: Protocol::Resp2,
    seed: 1,
    steps: 50_000_000,
    max_memory: 256 << 20,
    max_reply_size: 1 << 20,
};

#[derive(Debug, PartialEq)]
struct Ran {
    reply: Result<String, Interrupted>,
    steps: u64,
}

impl Setup {
    /// The key is `k`, and the arguments are `a` and `bc`.
    fn run_compiled(self, script: &Script) -> Ran {
        let spans = [Span::new(0, 1), Span::new(1, 1), Span::new(2, 2)];
        let (words, mut left) = (Args { bytes: b"kabc", spans: &spans }, self.steps);
        let call = Invocation {
            keys: words.take(1),
            arguments: words.skip(1),
            seed: self.seed,
            steps: &mut left,
            max_memory: self.max_memory,
            max_reply_size: self.max_reply_size,
        };
        let mut out = b"earlier".to_vec();
        let ran =
            script.run(call, &mut Echo, &mut Replies { out: &mut out, protocol: self.protocol });
        let added = out.strip_prefix(b"earlier").expect("earlier replies are kept");
        assert_eq!(ran.is_err(), added.is_empty());
        let reply = String::from_utf8_lossy(added).trim_end().replace("\r\n", " ");
        Ran { reply: ran.map(|()| reply), steps: self.steps - left }
    }

    fn run(self, source: &str) -> Ran {
        self.run_compiled(&Script::compile(source.as_bytes()).unwrap())
    }

    /// With spaces for the ends of lines.
    fn reply(self, source: &str) -> String {
        self.run(source).reply.unwrap()
    }
}

/// What each script returns, or the error that it throws, as text with spaces between values.
#[track_caller]
fn assert_results(cases: &[(&str, &str)]) {
    for (source, expected) in cases {
        let reply = USUAL.reply(&format!(
            "local function show(_, ...) local all = {{}} for i = 1, select('#', ...) do \
             all[i] = tostring((select(i, ...))) end return {{ok = table.concat(all, ' ')}} end \
             return show(pcall(function() {source} end))"
        ));
        assert_eq!(reply.replace("user_script:1: ", ""), format!("+{expected}"), "{source}");
    }
}
