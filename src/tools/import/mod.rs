//! Copies a running Redis or Valkey into a cluster, with ordinary commands at both ends.
//!
//! An import keeps no state. It compares before it writes, and a key appears only once it is whole.
//! So whatever an earlier run left is either the same as in the source, or a draft.

mod batch;
mod elements;
mod ends;
mod outline;
mod report;
mod server;
mod source;
mod streams;
mod walk;

use std::collections::HashSet;

use anyhow::{Result, bail};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::redis::keyspace::Db;
use crate::tools::client::Options;
use crate::tools::terminal::grouped;
use batch::{Item, Standing};
use ends::{Database, Ends, databases};
use report::{Report, keys, quoted};
use server::{command, items, number};
use source::Source;
pub use source::SourceArgs;
use walk::{End, Walk};

/// A busy source may change any number of keys, so only the first are named.
const DIFFERENCES_NAMED: u64 = 20;
/// Beyond these, a key that was not copied is named twice.
const LEFT_OUT_REMEMBERED: usize = 1 << 20;

/// Says whether the cluster matches the source in the end.
pub fn run(
    source: Source,
    cluster: Vec<String>,
    options: Options,
    overwrite: bool,
) -> Result<bool> {
    let only_db = source.only_db;
    let (ends, title) = Ends::connect(source, cluster, options)?;
    let mut import = Import { ends, only_db, overwrite, tally: Tally::default() };
    let total = import.source_databases()?.iter().fold(0, |sum, it| it.keys.saturating_add(sum));
    let part = only_db.map(|db| format!("database {db} of ")).unwrap_or_default();
    import.ends.report.say(format_args!("Importing {} from {part}{title}.", keys(total)));
    if !overwrite {
        import.refuse_other_data()?;
    }
    // First, to make room.
    import.delete_strays()?;
    import.copy()?;
    import.name_what_has_no_place()?;
    import.verify()?;
    Ok(import.tally.conclude(&mut import.ends.report))
}

struct Import {
    ends: Ends,
    only_db: Option<u32>,
    overwrite: bool,
    tally: Tally,
}

impl Import {
    fn is_wanted(&self, number: u32) -> bool {
        self.only_db.is_none_or(|only| only == number)
    }

    fn source_databases(&mut self) -> Result<Vec<Database>> {
        let mut all = databases(&mut self.ends.source)?;
        all.retain(|it| self.is_wanted(it.number) && it.number < Db::COUNT as u32);
        Ok(all)
    }

    /// By DBSIZE, since one replica's INFO may be behind.
    fn cluster_databases(&mut self) -> Result<Vec<Database>> {
        let mut all = Vec::new();
        for db in 0..Db::COUNT as u32 {
            if self.is_wanted(db) {
                self.ends.cluster.select(db);
                let keys = number(self.ends.cluster.insist(&command!["DBSIZE"])?)?;
                all.extend((keys > 0).then_some(Database {
                    number: db,
                    keys,
                    has_expiring_fields: false,
                }));
            }
        }
        Ok(all)
    }

    fn refuse_other_data(&mut self) -> Result<()> {
        let databases = &self.cluster_databases()?;
        let step = &|ends: &mut _, _, keys: &_| batch::compare(ends, keys);
        let walk = Walk { stage: "Examining the cluster", over: End::Cluster, databases, step };
        walk.run(&mut self.ends, |_, db, item| {
            let finding = match &item.standing {
                Standing::OnlyInCluster if !item.is_draft() => "is not in the source",
                Standing::Differs | Standing::Unfit(_) => "differs from the source's",
                Standing::Failed(why) => &format!("cannot be compared ({why})"),
                _ => return Ok(()),
            };
            bail!(
                "the cluster holds other data, so nothing was changed: {} in database {db} \
                 {finding}. With --overwrite, the import replaces the keys that differ, and \
                 deletes those that the source lacks",
                quoted(&item.key)
            )
        })
    }

    fn delete_strays(&mut self) -> Result<()> {
        let (databases, overwrite) = (&self.cluster_databases()?, self.overwrite);
        let step = &|ends: &mut _, _, keys: &_| batch::delete_strays(ends, keys, overwrite);
        let stage = "Looking for keys that the source lacks";
        Walk { stage, over: End::Cluster, databases, step }.run(&mut self.ends, |_, _, item| {
            self.tally.deleted += u64::from(item.standing == Standing::Deleted);
            Ok(())
        })
    }

    fn copy(&mut self) -> Result<()> {
        let (databases, overwrite) = (&self.source_databases()?, self.overwrite);
        let step = &|ends: &mut _, _, keys: &_| batch::copy(ends, keys, overwrite);
        let (walk, tally) =
            (Walk { stage: "Copying", over: End::Source, databases, step }, &mut self.tally);
        walk.run(&mut self.ends, |report, db, Item { key, standing, .. }| {
            match standing {
                Standing::Copied => tally.copied += 1,
                Standing::Same => tally.kept += 1,
                Standing::Unfit(why) | Standing::Failed(why) => {
                    tally.leave_out(report, db, &key, &why)
                }
                _ => {}
            }
            Ok(())
        })?;
        let [copied, kept, deleted] =
            [keys(tally.copied), grouped(tally.kept), grouped(tally.deleted)];
        self.ends.report.say(format_args!(
            "Copied {copied}, found {kept} there already, and deleted {deleted}."
        ));
        Ok(())
    }

    fn name_what_has_no_place(&mut self) -> Result<()> {
        for Database { number, keys: count, .. } in databases(&mut self.ends.source)? {
            if self.is_wanted(number) && number >= Db::COUNT as u32 {
                let why = format!("larsm has databases 0 to {}", Db::COUNT - 1);
                self.ends.report.say(format_args!(
                    "not copied: database {number}, with {}: {why}",
                    keys(count)
                ));
                self.tally.left_out = self.tally.left_out.saturating_add(count);
            }
        }
        // A server without functions answers with an error.
        let libraries = self.ends.source.try_all([command!["FUNCTION", "LIST"]])?;
        for library in libraries.into_iter().flat_map(items).flatten().flat_map(items) {
            let name = quoted(library.get(1).and_then(|it| it.as_bytes()).unwrap_or_default());
            self.ends
                .report
                .say(format_args!("not copied: the library {name}: larsm has no functions"));
            self.tally.left_out = self.tally.left_out.saturating_add(1);
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<()> {
        let step = &|ends: &mut _, database: Database, keys: &_| match database.has_expiring_fields
        {
            true => batch::compare_with_field_ttls(ends, keys),
            false => batch::compare(ends, keys),
        };
        let databases = &self.source_databases()?;
        let walk = Walk { stage: "Verifying", over: End::Source, databases, step };
        walk.run(&mut self.ends, |report, db, item| {
            // The next walk counts those.
            if item.standing != Standing::OnlyInCluster {
                self.tally.judge(report, db, item);
            }
            Ok(())
        })?;
        // This also deletes the drafts of attempts that failed.
        let step = &|ends: &mut _, _, keys: &_| batch::delete_strays(ends, keys, false);
        let databases = &self.cluster_databases()?;
        let walk = Walk { stage: "Verifying the other way", over: End::Cluster, databases, step };
        walk.run(&mut self.ends, |report, db, item| {
            self.tally.judge(report, db, item);
            Ok(())
        })
    }
}

#[derive(Default)]
struct Tally {
    copied: u64,
    kept: u64,
    deleted: u64,
    verified: u64,
    differing: u64,
    left_out: u64,
    /// Hashes of the keys that were named as not copied.
    named: HashSet<u64>,
}

impl Tally {
    fn leave_out(&mut self, report: &mut Report, db: u32, key: &[u8], why: &str) {
        let hash = xxh3_64_with_seed(key, db.into());
        if self.named.contains(&hash) {
            return;
        } else if self.named.len() < LEFT_OUT_REMEMBERED {
            self.named.insert(hash);
        }
        self.left_out = self.left_out.saturating_add(1);
        report.say(format_args!("not copied: {} in database {db}: {why}", quoted(key)));
    }

    fn judge(&mut self, report: &mut Report, db: u32, Item { key, standing, .. }: Item) {
        let difference = match standing {
            _ if self.named.contains(&xxh3_64_with_seed(&key, db.into())) => return,
            Standing::Same => return self.verified += 1,
            Standing::Gone | Standing::Copied | Standing::Deleted => return,
            Standing::Unfit(why) => return self.leave_out(report, db, &key, &why),
            Standing::LostFieldTtls => {
                return self.leave_out(
                    report,
                    db,
                    &key,
                    "its fields are there, but not their TTLs",
                );
            }
            Standing::OnlyInSource => "only the source has it",
            Standing::OnlyInCluster => "only the cluster has it",
            Standing::Differs => "its value or its TTL is another",
            Standing::Failed(why) => &format!("it cannot be compared: {why}"),
        };
        self.differing += 1;
        if self.differing <= DIFFERENCES_NAMED {
            report.say(format_args!("differs: {} in database {db}: {difference}", quoted(&key)));
        }
    }

    fn conclude(&self, report: &mut Report) -> bool {
        let verified = keys(self.verified);
        if self.differing == 0 && self.left_out == 0 {
            report.say(format_args!("Verified {verified}: the cluster matches the source."));
            return true;
        }
        let (differing, left_out) = (grouped(self.differing), grouped(self.left_out));
        report.say(format_args!(
            "Verified {verified}. Differing: {differing}. Not copied: {left_out}."
        ));
        if self.differing > 0 {
            report.say("One end took writes meanwhile. Stop the writers, and run this again with --overwrite.");
        }
        false
    }
}
