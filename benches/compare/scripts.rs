//! The Lua scripts that are measured.

use anyhow::{Context, Result};
use larsm::internals::tools::client::{Client, Options};

const KEYS: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Script {
    /// It puts back the value that it expects, so that every one writes.
    CompareAndSwap,
    /// A fixed window for each key.
    RateLimiter,
}

impl Script {
    pub fn name(self) -> &'static str {
        match self {
            Self::CompareAndSwap => "compare-and-swap",
            Self::RateLimiter => "a rate limiter's script",
        }
    }

    fn source(self) -> &'static str {
        match self {
            Self::CompareAndSwap => {
                "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return redis.error_reply('lost') end
                 return redis.call('SET', KEYS[1], ARGV[2])"
            }
            Self::RateLimiter => {
                "local count = redis.call('INCR', KEYS[1])
                 if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
                 if count > tonumber(ARGV[1]) then return 0 end
                 return 1"
            }
        }
    }

    /// Loads it and the keys that it needs, and returns the arguments for `redis-benchmark`.
    pub fn install(self, node: &str) -> Result<String> {
        let mut client = Client::connect(node, &Options::default())?;
        let loaded = client.call(&["SCRIPT", "LOAD", self.source()])?.into_result()?;
        let call = format!("-r {KEYS} EVALSHA {} 1", loaded.as_str().context("no digest")?);
        if self == Self::RateLimiter {
            return Ok(format!("{call} limit:__rand_int__ 100 1000"));
        }
        let value = "x".repeat(20);
        client.pipeline(
            (0..KEYS).map(|key| ["SET".into(), format!("swap:{key:012}"), value.clone()]),
        )?;
        Ok(format!("{call} swap:__rand_int__ {value} {value}"))
    }
}
