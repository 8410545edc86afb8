//! A client's bytes, through a real `Session` into a one-replica store.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use larsm::Failure;
use larsm::internals::config::{Limits, Secret};
use larsm::internals::membership::Folder;
use larsm::internals::redis::commands::{self, Host};
use larsm::internals::redis::keyspace::Job;
use larsm::internals::redis::lobby::Lobby;
use larsm::internals::redis::session::Session;
use larsm::internals::replica::{Now, Request};
use larsm::internals::tools::client::Reply;

use super::cluster::{Node, START, TIMEOUT_MS, blank, settings};

/// Small, so that short inputs reach them.
const LIMITS: Limits = Limits {
    max_key_size: 48,
    max_value_size: 96,
    max_request_size: 512,
    max_arguments: 12,
    max_reply_size: 1024,
    max_script_steps: 10_000,
    ..Limits::DEFAULT
};

pub struct Server {
    shards: u16,
    password: Option<Secret>,
    lobby: Arc<Lobby>,
    /// A second passes whenever it is read.
    uptime: Cell<Duration>,
}

impl Server {
    pub fn new(shards: u16, password: Option<&str>) -> Self {
        let (lobby, uptime) = (Lobby::new(shards), Cell::default());
        Self { shards, password: password.map(Secret::new), lobby, uptime }
    }

    pub fn resharded(self, shards: u16) -> Self {
        let lobby = self.lobby.resharded(Folder(self.lobby.folder.0 + 1), shards);
        Self { shards, lobby, ..self }
    }
}

impl Host for Server {
    fn shards(&self) -> u16 {
        self.shards
    }

    fn replicas(&self) -> usize {
        1
    }

    fn lobby(&self) -> &Lobby {
        &self.lobby
    }

    fn uptime(&self) -> Duration {
        self.uptime.replace(self.uptime.get() + Duration::from_secs(1))
    }

    fn unix_time(&self) -> Duration {
        self.uptime()
    }

    fn limits(&self) -> &Limits {
        &LIMITS
    }

    fn password(&self) -> Option<&Secret> {
        self.password.as_ref()
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn is_out_of_memory(&self) -> bool {
        false
    }

    fn is_out_of_disk(&self) -> bool {
        false
    }

    fn loading_reason(&self) -> &'static str {
        "forming"
    }

    fn info(&self) -> Vec<(&'static str, String)> {
        vec![("Server", "shards:1\r\n".to_owned())]
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![("shards", self.shards.to_string())]
    }

    fn nodes(&self) -> Vec<commands::Node> {
        vec![commands::Node { id: 1, host: "localhost".to_owned(), port: 7001, is_me: true }]
    }
}

/// Later than anything that a caller has told the replicas.
pub const LATER: Now = Now { monotonic_ms: TIMEOUT_MS, ..START };

/// Sends `input` in pieces, each after the replies to the one before, and returns all replies.
pub fn converse(
    shards: &mut [Node],
    password: Option<&str>,
    input: &[u8],
    piece: usize,
) -> Vec<Reply> {
    let host = Server::new(shards.len() as u16, password);
    let (mut session, mut now) = (Session::new(1, &host), LATER);
    let answer = |piece| {
        session.feed(piece);
        drain(&mut session, &host, shards, &mut now)
    };
    input.chunks(piece).flat_map(answer).collect()
}

/// Runs all that the session has been fed.
pub fn drain(
    session: &mut Session,
    host: &Server,
    shards: &mut [Node],
    now: &mut Now,
) -> Vec<Reply> {
    let mut output = Vec::new();
    while !session.is_drained() {
        session.stop_waiting();
        session.advance(host);
        while let Some((shard, job)) = session.take_job() {
            let (job, failure) = run_job(&mut shards[shard.get()], job, now);
            session.job_done(shard, job, failure);
        }
        output.extend(session.output.take_all());
    }
    let (mut rest, mut replies) = (output.as_slice(), Vec::new());
    while !rest.is_empty() {
        replies.push(Reply::read(&mut rest).expect("a well-formed reply"));
    }
    replies
}

pub fn run_job(node: &mut Node, job: Box<Job>, now: &mut Now) -> (Box<Job>, Option<Failure>) {
    node.submit(Request::Update(job), (), now.monotonic_ms);
    // Time passes only if a damaged file has named some other replica's mark.
    let done = (0..=TIMEOUT_MS).find_map(|_| {
        node.advance(*now);
        node.poll_completion().ok_or_else(|| now.monotonic_ms += 5).ok()
    });
    let done = done.expect("every operation ends");
    let Request::Update(job) = done.request else { unreachable!("it was an update") };
    (job, done.outcome.err())
}

pub fn lone_replica() -> Node {
    let mut node = blank(settings(0, 1, false), 1);
    node.advance(START);
    node
}

/// A listing of keys follows the table, whose order depends on which writes left tombstones.
pub fn unordered(reply: &Reply) -> String {
    let Reply::Array(elements) = reply else { return format!("{reply:?}") };
    let mut elements = Vec::from_iter(elements.iter().map(unordered));
    elements.sort_unstable();
    format!("[{}]", elements.join(", "))
}

/// The first byte picks the server and the size of a piece. Commands must get the same replies in
/// one pipeline as when they trickle in, unless some leave theirs to chance.
pub fn run(input: &[u8]) -> bool {
    let Some((&setup, input)) = input.split_first() else { return false };
    let replies = |piece| {
        let mut shards: Vec<_> = (0..1 + (setup & 2)).map(|_| lone_replica()).collect();
        converse(&mut shards, (setup & 1 == 1).then_some("secret"), input, piece)
    };
    let (pipelined, trickled) = (replies(usize::MAX), replies(1 + usize::from(setup >> 2)));
    let names = |word: &[u8]| input.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
    if names(b"spop") || names(b"rand") {
        assert_eq!(pipelined.len(), trickled.len());
    } else if names(b"keys") || names(b"scan") {
        let [pipelined, trickled] = [&pipelined, &trickled].map(|it| it.iter().map(unordered));
        pipelined.clone().zip(trickled.clone()).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
        assert_eq!(pipelined.len(), trickled.len());
    } else {
        assert_eq!(pipelined, trickled);
    }
    pipelined.iter().any(|reply| reply.error_code().is_none())
}

/// Every command that reads or changes data and leaves nothing to chance. Keys of every kind remain.
pub const DATA_COMMANDS: [&str; 14] = [
    "set f 1\nflushall\nset a 1\nget a\nmset b 2 c 3\nmget a b c\nstrlen a\ngetrange a 0 -1\ndel b x\n",
    "setex t 10 v\npsetex u 5 v\nset w v pxat 1\nttl t\npttl u\nget w\nset x 1 ex 9\nexists t w\n",
    "hset h f 1 g 2\nhget h f\nhdel h g\nhmset h i 3\nhmget h f g\nhgetall h\nhkeys h\nhvals h\n",
    "sadd s m n\nsrem s n\nsismember s m\nsmismember s m n\nsmembers s\nscard s\nsscan s 0 count 1\n",
    "counter.add n 5\ncounter.add n -9223372036854775808\ncounter.get n\nunlink c\ntype n\nhlen h\n",
    "hexists h f\nhscan h 0 match [a-f]*\nscan 0 count 2 type string\nkeys *\ndbsize\n",
    "set i 9\nincr i\ndecr i\nincrby i 9223372036854775797\ndecrby i -5\nincrbyfloat i 1.5e3\nget i\n",
    "setnx j 1\nset j 2 xx get keepttl\ngetset j 3\ngetex j px 70\nmsetnx j 1 k 2\ngetdel j\nset k 4 nx\n",
    "append l abc\nsetrange l 90 xyz\nset m cab\nlcs l m idx minmatchlen 1 withmatchlen\nsubstr l 1 2\n",
    "set e 1\nexpire e 9 nx\npexpire e 5 lt\nexpiretime e\npersist e\nexpireat e 1800000000 gt\npexpireat e 1\npexpiretime e\n",
    "hsetnx g f 1\nhincrby g f -3\nhincrbyfloat g x .5\nhstrlen g x\nexpire g 50\nrename g o\nrenamenx o g\ntouch g\n",
    "sadd p 1 2\nsadd q 2 3\nsmove p q 1\nsinter p q\nsunion p q\nsdiff q p\nsintercard 2 p q limit 1\nsinterstore r p q\nsunionstore r r q\nsdiffstore r r p\n",
    "set d 1\ncopy d d db 2 replace\nmove d 3\nswapdb 2 4\nselect 3\nflushdb\nset d 2\nget d\nselect 0\n",
    "watch v\nmulti\nincr v\nget v\nping\nexec\nwatch v\nset v 5\nmulti\nselect 1\ndel v\nexec\nwatch v\nunwatch\nmulti\ndiscard\n",
];

pub fn samples() -> Vec<Vec<u8>> {
    let others = [
        "auth secret\nhello 3 auth default secret setname me\nclient getname\nget a\nreset\nping\n",
        "multi\nset a 1\nexec\nincr a\nselect 0\necho \"a\\x41\\n\" \necho 'b\\'c'\nquit\n",
        "watch a b\nmulti\nmulti\nhello 3\ncounter.add a 1\nflushall\nexec\nmulti\nget\nexec\nexec\n",
        "sadd s a b c\nsrandmember s -5\nspop s 2\nspop s\nhset h f 1\nhrandfield h -3 withvalues\nrandomkey\n",
        "info server\nconfig get s*\ncommand info get\ncommand docs set\ncommand getkeys mset a 1\n",
        "cluster slots\ncluster shards\ncluster nodes\ncluster keyslot a\nlarsm.export 0 1 0\n",
    ];
    let as_arrays = |inline: &str| -> String {
        let bulk = |word: &str| format!("${}\r\n{word}\r\n", word.len());
        let array = |line: &str| {
            format!(
                "*{}\r\n{}",
                line.split(' ').count(),
                String::from_iter(line.split(' ').map(bulk))
            )
        };
        inline.lines().map(array).collect()
    };
    let everything = DATA_COMMANDS.concat();
    let scripts = DATA_COMMANDS.into_iter().chain(others).chain([everything.as_str()]);
    let forms = scripts.flat_map(|script| [script.to_owned(), as_arrays(script)]);
    forms.flat_map(|form| [0, 6, 29].map(|setup| [&[setup], form.as_bytes()].concat())).collect()
}
