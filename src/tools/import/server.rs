//! A connection to either end of an import, which is made again after a failure.

use std::str::FromStr;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};

use crate::config::Secret;
use crate::tools::client::{Client, Error, Options, Reply};

pub type Bytes = Vec<u8>;
pub type Command = Vec<Bytes>;

macro_rules! command {
    ($($word:expr),*) => { vec![$(AsRef::<[u8]>::as_ref(&$word).to_vec()),*] };
}
pub(super) use command;

/// How long a server that has answered before may be away.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(200);
const ATTEMPTS: usize = 5;
/// For the replies to one pipeline, beside the largest value.
pub const ROOM: usize = 32 << 20;
/// Errors that another attempt, or another key, would get too.
const LASTING: [&str; 6] =
    ["OOM", "READONLY", "NOAUTH", "WRONGPASS", "NOPERM", "ERR unknown command"];

/// A failure that ends the import.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fatal(pub String);

pub struct Server {
    name: &'static str,
    /// The first is in use.
    addresses: Vec<String>,
    options: Options,
    auth: Option<Command>,
    client: Option<Client>,
    has_answered: bool,
    db: u32,
    pub room: usize,
}

impl Server {
    pub fn new(
        name: &'static str,
        addresses: Vec<String>,
        user: Option<Bytes>,
        mut options: Options,
    ) -> Self {
        let auth = |password: Secret| {
            [Some(b"AUTH".to_vec()), user, Some(password.expose().to_vec())].into_iter().flatten()
        };
        let auth = options.password.take().map(auth).map(Iterator::collect);
        Self {
            name,
            addresses,
            options,
            auth,
            client: None,
            has_answered: false,
            db: 0,
            room: ROOM,
        }
    }

    pub fn select(&mut self, db: u32) {
        if std::mem::replace(&mut self.db, db) != db {
            self.client = None;
        }
    }

    /// One reply for each command, which may be an error.
    pub fn try_all(&mut self, commands: impl IntoIterator<Item = Command>) -> Result<Vec<Reply>> {
        let mut client = self.client.take().map_or_else(|| self.connect(), Ok)?;
        client.limit_replies(self.room);
        let replies = client.pipeline(commands).context(self.name)?;
        self.client = Some(client);
        Ok(replies)
    }

    /// Fails if any reply is an error, or holds one, as EXEC's may.
    pub fn ask_all(&mut self, commands: impl IntoIterator<Item = Command>) -> Result<Vec<Reply>> {
        let replies = self.try_all(commands)?;
        let inner = replies.iter().filter_map(Reply::as_array).flatten();
        match replies.iter().chain(inner).find(|it| it.error_code().is_some()) {
            Some(Reply::Error(error)) => {
                // The next connection is to a replica that is ready.
                self.client = None;
                let text = format!("{} replied: {error}", self.name);
                Err(if is_lasting(error) { Fatal(text).into() } else { anyhow!(text) })
            }
            _ => Ok(replies),
        }
    }

    pub fn ask(&mut self, command: Command) -> Result<Reply> {
        self.ask_all([command])?.pop().context("no reply")
    }

    /// For a command that is safe to repeat.
    pub fn insist(&mut self, command: &Command) -> Result<Reply> {
        for _ in 1..ATTEMPTS {
            match self.ask(command.clone()) {
                Err(error) if !error.is::<Fatal>() => sleep(PAUSE),
                outcome => return outcome,
            }
        }
        self.ask(command.clone())
    }

    /// How far its clock is ahead of this machine's, or zero if it will not tell.
    pub fn clock_lead_ms(&mut self) -> Result<i64> {
        let before = now_ms();
        let reply = self.try_all([command!["TIME"]])?.pop().unwrap_or(Reply::Null);
        let Ok([seconds, micros]) = fields(reply) else { return Ok(0) };
        let (seconds, micros) = (number::<u32>(seconds)?, number::<u32>(micros)?);
        Ok(i64::from(seconds) * 1000 + i64::from(micros) / 1000 - before.midpoint(now_ms()))
    }

    fn connect(&mut self) -> Result<Client> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let mut failures = Vec::new();
            for _ in 0..self.addresses.len() {
                match self.open() {
                    Ok(Some(client)) => return Ok(client),
                    Ok(None) => failures.push(format!("{} is not ready", self.addresses[0])),
                    Err(Error::Refused(why)) => {
                        return Err(Fatal(format!("{} replied: {why}", self.name)).into());
                    }
                    Err(error) => failures.push(error.to_string()),
                }
                self.addresses.rotate_left(1);
            }
            if !self.has_answered || Instant::now() > deadline {
                let (name, failures) = (self.name, failures.join("; "));
                let hint = if self.has_answered {
                    ""
                } else {
                    "; check its address, and whether it uses TLS"
                };
                return Err(Fatal(format!("cannot reach {name}: {failures}{hint}")).into());
            }
            sleep(PAUSE);
        }
    }

    /// Gives nothing if the server is not ready.
    fn open(&mut self) -> Result<Option<Client>, Error> {
        let mut client = Client::connect(&self.addresses[0], &self.options)?;
        client.limit_replies(ROOM);
        if let Some(auth) = &self.auth {
            client.call(auth)?.into_result()?;
        }
        let info = client.info()?;
        self.has_answered = true;
        if info.get("larsm_ready") == Some("0") || info.get("loading") == Some("1") {
            return Ok(None);
        } else if self.db != 0 {
            client.call(&["SELECT", &self.db.to_string()])?.into_result()?;
        }
        Ok(Some(client))
    }
}

fn is_lasting(error: &str) -> bool {
    LASTING.iter().any(|start| error.starts_with(start))
}

pub fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}

const UNEXPECTED: &str = "a reply is not of the form that Redis gives";

pub fn items(reply: Reply) -> Result<Vec<Reply>> {
    if let Reply::Array(items) = reply { Ok(items) } else { Err(anyhow!(UNEXPECTED)) }
}

pub fn fields<const N: usize>(reply: Reply) -> Result<[Reply; N]> {
    items(reply)?.try_into().ok().context(UNEXPECTED)
}

pub fn bytes(reply: Reply) -> Result<Bytes> {
    if let Reply::Bulk(bytes) = reply { Ok(bytes) } else { Err(anyhow!(UNEXPECTED)) }
}

pub fn strings(reply: Reply) -> Result<Vec<Bytes>> {
    items(reply)?.into_iter().map(bytes).collect()
}

pub fn number<T: FromStr + TryFrom<i64>>(reply: Reply) -> Result<T> {
    let parsed = match reply {
        Reply::Integer(number) => number.try_into().ok(),
        other => other.as_str().and_then(|text| text.parse().ok()),
    };
    parsed.context(UNEXPECTED)
}

/// The next cursor, which is absent at the end, and what a step of any SCAN found.
pub fn scanned(reply: Reply) -> Result<(Option<Bytes>, Vec<Bytes>)> {
    let [cursor, found] = fields(reply)?;
    Ok((Some(bytes(cursor)?).filter(|it| it != b"0"), strings(found)?))
}
