//! Random commands over a few keys, so that types collide, and some of them malformed.

use fastrand::Rng;

use super::family::{Command, Family};
use super::floats;

/// In a form, a word in lower case is a placeholder, and one that ends in `+` comes 1 to 4 times.
/// Every lifetime is long, because two servers cannot expire a key at the same moment.
#[rustfmt::skip]
const STRINGS: &[&str] = &[
    "GET key", "SET key value", "SET key value EX seconds", "SET key value PX millis",
    "SET key value EXAT unix", "SET key value PXAT unix_millis", "SET key value PXAT 1",
    "SET key value EX seconds PX millis", "SET key value EX junk EX seconds",
    "SET key value set_option", "SET key value set_option+", "SET key value set_option EX seconds",
    "SET key value PXAT unix_millis set_option set_option", "SET key value set_option EXAT 1",
    "SETEX key seconds value", "PSETEX key millis value", "SETNX key value", "GETSET key value",
    "GETDEL key", "GETEX key", "GETEX key PERSIST", "GETEX key EX seconds", "GETEX key PX millis",
    "GETEX key EXAT unix", "GETEX key PXAT unix_millis", "GETEX key PXAT 1", "GETEX key set_option+",
    "GETEX key EX seconds PERSIST", "GETEX key EX junk", "MGET key+", "MSET key,value+",
    "MSETNX key,value+", "APPEND key value", "SETRANGE key offset value", "STRLEN key",
    "GETRANGE key offset offset", "SUBSTR key offset offset", "SET key letters", "MSET key,letters+",
    "LCS key key", "LCS key key lcs_option+", "LCS key key IDX MINMATCHLEN small lcs_option",
];

#[rustfmt::skip]
const NUMBERS: &[&str] = &[
    "SET key integer", "SET key float", "INCR key", "DECR key", "INCRBY key integer",
    "DECRBY key integer", "INCRBYFLOAT key float", "HSET key name,integer+", "HSET key name float",
    "HINCRBY key name integer", "HINCRBYFLOAT key name float",
];

#[rustfmt::skip]
const ANY_TYPE: &[&str] = &[
    "TYPE any", "EXISTS any+", "TOUCH any+", "DEL any+", "DEL any", "UNLINK any+", "KEYS pattern",
    "DBSIZE", "RENAME any any", "RENAMENX any any", "COPY any any", "COPY any any REPLACE",
    "COPY any any DB db", "COPY any any REPLACE DB db", "COPY any any DB db DB db", "MOVE any db",
    "TTL any", "PTTL any", "EXPIRETIME any", "PEXPIRETIME any", "PERSIST any",
    "EXPIRE any seconds", "PEXPIRE any millis", "EXPIREAT any unix", "PEXPIREAT any unix_millis",
    "EXPIRE any seconds when", "PEXPIRE any millis when when", "EXPIREAT any unix when",
    "PEXPIREAT any unix_millis when+", "EXPIRE any junk when", "PEXPIRE any junk",
    "EXPIREAT any junk", "PEXPIREAT any junk when",
];

#[rustfmt::skip]
const HASHES: &[&str] = &[
    "HSET key name,value+", "HSET key name,value+", "HMSET key name,value+", "HSETNX key name value",
    "HGET key name", "HMGET key name+", "HDEL key name+", "HGETALL key", "HKEYS key", "HVALS key",
    "HLEN key", "HEXISTS key name", "HSTRLEN key name",
];

#[rustfmt::skip]
const SETS: &[&str] = &[
    "SADD key name+", "SADD key name+", "SADD key name+", "SREM key name+", "SISMEMBER key name",
    "SMISMEMBER key name+", "SMEMBERS key", "SCARD key", "SMOVE key key name", "SINTER key+",
    "SUNION key+", "SDIFF key+", "SINTERSTORE key key+", "SUNIONSTORE key key+", "SDIFFSTORE key key+",
    "SINTERCARD small key+", "SINTERCARD 1 key LIMIT small", "SINTERCARD 2 key key LIMIT,small+",
];

#[rustfmt::skip]
const DRAWS: &[&str] = &[
    "RANDOMKEY", "SPOP key", "SPOP key small", "SRANDMEMBER key", "SRANDMEMBER key small",
    "SRANDMEMBER key offset", "HRANDFIELD key", "HRANDFIELD key small", "HRANDFIELD key offset",
    "HRANDFIELD key small WITHVALUES", "HRANDFIELD key offset WITHVALUES",
];

#[rustfmt::skip]
const RARE: &[&str] = &[
    "FLUSHDB", "FLUSHALL", "FLUSHDB ASYNC", "FLUSHALL SYNC", "PING", "PING value", "ECHO value",
    "SELECT db", "SELECT db", "SELECT db", "SELECT 16", "SWAPDB db db", "SWAPDB db db", "SWAPDB db 16",
    "UNWATCH", "RESET", "HELLO", "HELLO 2", "HELLO 3", "HELLO 3", "HELLO 3 SETNAME name",
    "HELLO 3 AUTH default value", "HELLO 3 AUTH name value", "AUTH value", "AUTH default value",
    "AUTH name value", "CLIENT GETNAME", "CLIENT GETNAME", "CLIENT SETNAME name", "EXEC", "DISCARD",
    "CONFIG GET databases", "CONFIG GET MAXMEMORY-POLIC?", "CONFIG GET save maxmemory",
    "COMMAND GETKEYS MSET key,value+", "COMMAND GETKEYS DEL key+", "COMMAND GETKEYS HGET key name",
    "COMMAND GETKEYS RENAME key key",
    "COMMAND GETKEYS PING", "COMMAND INFO junk", "COMMAND DOCS junk", "INFO junk", "NO-SUCH-COMMAND key",
];

#[rustfmt::skip]
const SCANS: &[&str] = &[
    "SCAN 0", "SCAN 0 MATCH pattern", "SCAN 0 COUNT count TYPE type", "SCAN 0 TYPE type MATCH pattern",
    "HSCAN key 0", "HSCAN key 0 MATCH pattern COUNT count", "HSCAN key 0 TYPE type",
    "SSCAN key 0", "SSCAN key 0 COUNT count MATCH pattern",
];

/// A key's first letter is the type that it is mostly used as.
#[rustfmt::skip]
const KEYS: &[&[u8]] = &[
    b"", b"a", b"ab", b"a-b", b"a*", b"a{b}", b"b", b"[a]", b"\\", b"\0\r\n\xff",
    b"h", b"ha", b"hb", b"h{b}", b"h: a name too long to be kept inside a record",
    b"s", b"sa", b"sb", b"s{b}", b"s: a name too long to be kept inside a record",
];
const NAMES: &[&[u8]] = &[b"", b"a", b"b", b"ab", b"a b", b"-", b"^", b"7", b"\0\xff", &[b'a'; 70]];
#[rustfmt::skip]
const JUNK: &[&str] = &[
    "", "x", "0", "-1", "-0", "1.5", " 1", "1 ", "01", "+1", "1e3", "9223372036854775807",
    "9223372036854775808", "-9223372036854775808", "18446744073709551616", "2147483648",
];
#[rustfmt::skip]
const INTEGERS: &[i64] = &[0, 1, -1, 7, -300, 1 << 32, i64::MAX, i64::MAX - 1, i64::MIN, i64::MIN + 1];
/// With four shards, 1 and 5 are in the same one.
const DATABASES: &[&str] = &["0", "0", "1", "5"];
/// The year 2100.
pub const FAR_FUTURE: u64 = 4_102_444_800;

/// Without a family, it makes the commands on strings, keys, hashes and sets.
pub struct Generator(pub Rng, pub Option<&'static Family>);

impl Generator {
    pub fn pipeline(&mut self) -> Vec<Command> {
        let (length, mut commands) = (if self.0.bool() { 1 } else { self.0.usize(2..40) }, vec![]);
        for _ in 0..length {
            commands.extend(if self.0.u8(..12) == 0 { self.transaction() } else { self.step() });
        }
        commands
    }

    /// Whatever it holds, it leaves the connection outside a transaction.
    pub fn transaction(&mut self) -> Vec<Command> {
        let mut commands = vec![self.command("MULTI")];
        for _ in 0..self.0.u8(..6) {
            match self.0.u8(..30) {
                0 => commands.push(self.command("MULTI")),
                1 => commands.extend(["WATCH key", "UNWATCH"].map(|it| self.command(it))),
                _ => commands.extend(self.step()),
            }
        }
        match self.0.u8(..10) {
            0 => commands.push(self.well_formed("DISCARD")),
            _ => commands.push(self.command("EXEC")),
        }
        // A spoilt UNWATCH may have let a WATCH live on.
        commands.push(self.well_formed("UNWATCH"));
        commands
    }

    /// One command. Redis counts a key that is born expired until something looks at it, so a
    /// SET that may make one comes with a look.
    pub fn step(&mut self) -> Vec<Command> {
        let families = [STRINGS, STRINGS, NUMBERS, ANY_TYPE, ANY_TYPE, HASHES, SETS, SETS];
        let forms = match (self.0.u8(..24), self.1) {
            (0, _) | (1, None) => RARE,
            (1..=2, Some(_)) => ANY_TYPE,
            (4.., Some(family)) => family.forms,
            _ => self.pick(&families),
        };
        let form = self.pick(forms);
        let command = self.command(form);
        let look = (form.starts_with("SET ") && form.contains("XAT"))
            .then(|| vec![b"EXISTS".to_vec(), command[1].clone()]);
        [command].into_iter().chain(look).collect()
    }

    pub fn draw(&mut self) -> Command {
        let form = self.pick(DRAWS);
        self.command(form)
    }

    pub fn scan(&mut self) -> Command {
        let form = self.pick(SCANS);
        self.command(form)
    }

    pub fn command(&mut self, form: &str) -> Command {
        let mut command = self.well_formed(form);
        if self.0.u8(..8) == 0 {
            self.spoil(&mut command, form);
        }
        command
    }

    pub fn well_formed(&mut self, form: &str) -> Command {
        let mut command = Vec::new();
        for word in form.split(' ') {
            let times = if word.ends_with('+') { self.0.usize(1..=4) } else { 1 };
            for word in word.trim_end_matches('+').split(',').collect::<Vec<_>>().repeat(times) {
                command.push(self.argument(word, form));
            }
        }
        command
    }

    fn spoil(&mut self, command: &mut Command, form: &str) {
        let (at, junk) = (self.0.usize(1..=command.len()), self.argument("junk", form));
        // With fewer arguments, these would describe each server.
        let may_shorten = !form.starts_with("INFO") && !form.starts_with("COMMAND");
        match self.0.u8(..3) {
            0 if at < command.len() && may_shorten => drop(command.remove(at)),
            // Redis's count of one key writes to it, which a later read of that string would show.
            1 if at < command.len() && !form.starts_with("PFCOUNT") => command[at] = junk,
            _ => command.insert(at, junk),
        }
    }

    fn argument(&mut self, word: &str, form: &str) -> Vec<u8> {
        if let Some(family) = self.1 {
            if let Some(own) = (family.argument)(&mut self.0, word) {
                return own;
            }
            let is_own = || family.forms.contains(&form) || family.unforeseeable.contains(&form);
            if (word == "any" || word == "key" && is_own()) && self.0.u8(..12) > 0 {
                return self.pick(family.keys).to_vec();
            }
        }
        let text = match word {
            "key" => return self.key(form),
            "any" => return self.pick(KEYS).to_vec(),
            "letters" => return (0..self.0.u8(..30)).map(|_| self.pick(b"abc")).collect(),
            "float" => floats::random_text(&mut self.0),
            "integer" => self.pick(INTEGERS).to_string(),
            "db" => self.pick(DATABASES).to_owned(),
            "small" => self.0.u8(..5).to_string(),
            "set_option" => self.pick(&["NX", "xx", "GET", "get", "KEEPTTL", "PERSIST"]).to_owned(),
            "lcs_option" => self.pick(&["LEN", "IDX", "idx", "WITHMATCHLEN"]).to_owned(),
            "when" => self.pick(&["NX", "XX", "gt", "GT", "LT", "lt"]).to_owned(),
            "name" => return self.pick(NAMES).to_vec(),
            "value" => {
                let length = self.pick(&[0, 1, 5, 20, 40, 300]);
                return (0..length).map(|_| self.0.u8(..)).collect();
            }
            "pattern" => {
                return (0..self.0.u8(..6)).map(|_| self.pick(b"****??[[]]^-\\abhs")).collect();
            }
            "junk" => self.pick(JUNK).to_owned(),
            "type" => self.pick(&["string", "hash", "SET", "list", "x"]).to_owned(),
            "count" => self.0.u8(1..30).to_string(),
            "offset" => self.0.i8(-25..25).to_string(),
            "seconds" => self.0.u32(10_000..1_000_000).to_string(),
            "millis" => self.0.u32(10_000_000..).to_string(),
            // Few, so that GT and LT meet equal deadlines.
            "unix" => (FAR_FUTURE + self.0.u64(..3)).to_string(),
            "unix_millis" => (1000 * FAR_FUTURE + 500 * self.0.u64(..5)).to_string(),
            _ if self.0.u8(..4) == 0 => word.to_lowercase(),
            _ => word.to_owned(),
        };
        text.into_bytes()
    }

    fn key(&mut self, form: &str) -> Vec<u8> {
        let is_of_set = ["SADD", "SR", "SI", "SM", "SCARD", "SS", "SUN", "SD", "SP"];
        let keys = match () {
            () if self.0.u8(..8) == 0 => KEYS,
            () if form.starts_with('H') => &KEYS[10..15],
            () if is_of_set.iter().any(|it| form.starts_with(it)) => &KEYS[15..],
            () => &KEYS[..10],
        };
        self.pick(keys).to_vec()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }
}
