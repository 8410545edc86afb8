//! Taking a step for every key of one end, batch by batch, and through failures.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::batch::{Item, Standing};
use super::ends::{Database, Ends};
use super::report::Report;
use super::server::{Bytes, Fatal, command, scanned};

const BATCH_KEYS: usize = 1000;
/// The elements to read at once in each attempt at a key, since a page may have been too large.
const PAGES: [u64; 4] = [1000, 1000, 30, 1];
const PAUSE: Duration = Duration::from_millis(100);
/// When so many keys fail one after another, the fault is not theirs.
const MOST_FAILURES_IN_A_ROW: usize = 20;

#[derive(Clone, Copy)]
pub enum End {
    Source,
    Cluster,
}

type Step<'a> = dyn Fn(&mut Ends, Database, &[Bytes]) -> Result<Vec<Item>> + 'a;

pub struct Walk<'a> {
    pub stage: &'static str,
    pub over: End,
    pub databases: &'a [Database],
    pub step: &'a Step<'a>,
}

impl Walk<'_> {
    pub fn run(
        &self,
        ends: &mut Ends,
        mut note: impl FnMut(&mut Report, u32, Item) -> Result<()>,
    ) -> Result<()> {
        ends.report.begin(
            self.stage,
            self.databases.iter().fold(0, |sum, it| it.keys.saturating_add(sum)),
        );
        let mut failures = 0;
        for &database in self.databases {
            ends.source.select(database.number);
            ends.cluster.select(database.number);
            let mut cursor = Some(b"0".to_vec());
            while let Some(from) = cursor {
                let server = match self.over {
                    End::Source => &mut ends.source,
                    End::Cluster => &mut ends.cluster,
                };
                let keys;
                (cursor, keys) = scanned(server.insist(&command![
                    "SCAN",
                    from,
                    "COUNT",
                    BATCH_KEYS.to_string()
                ])?)?;
                for item in self.persevere(ends, database, &keys, &mut failures)? {
                    note(&mut ends.report, database.number, item)?;
                }
                ends.report.advance(keys.len());
            }
        }
        Ok(())
    }

    /// Halves a batch that fails, so that a key that always does takes no others with it.
    fn persevere(
        &self,
        ends: &mut Ends,
        database: Database,
        keys: &[Bytes],
        failures: &mut usize,
    ) -> Result<Vec<Item>> {
        let mut why = String::new();
        for &page in &PAGES[..if keys.len() > 1 { 1 } else { PAGES.len() }] {
            ends.page = page;
            match (self.step)(ends, database, keys) {
                Err(error) if !error.is::<Fatal>() => why = format!("{error:#}"),
                outcome => {
                    *failures = 0;
                    return outcome;
                }
            }
            sleep(PAUSE);
        }
        if keys.len() > 1 {
            let (left, right) = keys.split_at(keys.len() / 2);
            let mut items = self.persevere(ends, database, left, failures)?;
            items.extend(self.persevere(ends, database, right, failures)?);
            return Ok(items);
        }
        *failures += 1;
        ensure!(*failures < MOST_FAILURES_IN_A_ROW, "key after key fails: {why}");
        Ok(keys.iter().map(|key| Item::new(key, Standing::Failed(why.clone()))).collect())
    }
}
