//! Comparing and copying a batch of keys. Each step is safe to repeat after a failure.

use anyhow::Result;

use super::elements::{self, Elements};
use super::ends::{Ends, Unfit, require_within};
use super::outline::{Kind, Outline, PAGE_BYTES, survey};
use super::server::{Bytes, Command, command};
use super::streams;
use crate::lattice::slot_of;

/// A large value is built under such a name, and takes its own once it is whole.
pub const DRAFT_PREFIX: &str = "larsm-import-draft:";
/// What the small values that are read together may weigh.
const GROUP_BYTES: u64 = 4 * PAGE_BYTES;
/// What an element takes in a reply, beside its bytes.
const ELEMENT_BYTES: u64 = 128;

#[derive(Debug, PartialEq, Eq)]
pub enum Standing {
    Same,
    /// It has expired or was deleted, at both ends.
    Gone,
    OnlyInSource,
    OnlyInCluster,
    Differs,
    Copied,
    Deleted,
    /// The same, but for the TTLs of its fields.
    LostFieldTtls,
    Failed(String),
    Unfit(String),
}

pub struct Item {
    pub key: Bytes,
    pub standing: Standing,
    /// In the source.
    outline: Option<Outline>,
}

impl Item {
    pub fn new(key: &[u8], standing: Standing) -> Self {
        Self { key: key.to_vec(), standing, outline: None }
    }

    pub fn is_draft(&self) -> bool {
        self.standing == Standing::OnlyInCluster && self.key.starts_with(DRAFT_PREFIX.as_bytes())
    }
}

/// A key whose value has to be read.
struct Task<'a> {
    key: &'a Bytes,
    outline: &'a Outline,
    standing: &'a mut Standing,
}

/// Those that `is_wanted` picks: small ones in groups to be read together, and large ones.
fn tasks(
    items: &mut [Item],
    page: u64,
    is_wanted: impl Fn(&Standing) -> bool,
) -> (Vec<Vec<Task<'_>>>, Vec<Task<'_>>) {
    let (mut groups, mut group, mut weight, mut large) = (Vec::new(), Vec::new(), 0, Vec::new());
    for Item { key, standing, outline } in items {
        let Some(outline) = outline.as_ref().filter(|_| is_wanted(standing)) else { continue };
        let task = Task { key, outline, standing };
        if !outline.is_small(page) {
            large.push(task);
            continue;
        }
        let elements = if outline.kind == Kind::String { 1 } else { outline.length };
        weight += outline.bytes + elements * ELEMENT_BYTES;
        group.push(task);
        if weight >= GROUP_BYTES {
            groups.push(std::mem::take(&mut group));
            weight = 0;
        }
    }
    groups.push(group);
    (groups, large)
}

fn named<'a>(group: &'a [Task<'_>]) -> impl Iterator<Item = (&'a Bytes, &'a Kind)> + Clone {
    group.iter().map(|it| (it.key, &it.outline.kind))
}

fn require_fit(ends: &Ends, outline: &Outline) -> Result<(), Unfit> {
    match &outline.kind {
        Kind::Other(name) => Err(Unfit(format!("its type is {}", name.escape_debug()))),
        Kind::String => ends.require_room(outline.length),
        _ => Ok(()),
    }
}

pub fn compare(ends: &mut Ends, keys: &[Bytes]) -> Result<Vec<Item>> {
    let (mut items, mut fitting) = (Vec::new(), Vec::new());
    for key in keys {
        match require_within(key.len() as u64, "a name", "max_key_size", ends.max_key_size) {
            Ok(()) => fitting.push(key),
            Err(Unfit(why)) => items.push(Item::new(key, Standing::Unfit(why))),
        }
    }
    let originals = survey(&mut ends.source, ends.source_clock, &fitting)?;
    let copies = survey(&mut ends.cluster, ends.cluster_clock, &fitting)?;
    let (clock, first) = (ends.source_clock, items.len());
    for ((key, outline), copy) in fitting.into_iter().zip(originals).zip(&copies) {
        let standing = match (&outline, copy) {
            (None, None) => Standing::Gone,
            (None, Some(_)) => Standing::OnlyInCluster,
            (Some(original), _) if let Err(Unfit(why)) = require_fit(ends, original) => {
                Standing::Unfit(why)
            }
            (Some(_), None) => Standing::OnlyInSource,
            (Some(original), Some(copy))
                if (&original.kind, original.length) == (&copy.kind, copy.length)
                    && clock.is_same_deadline(original.deadline_ms, copy.deadline_ms) =>
            {
                Standing::Same
            }
            _ => Standing::Differs,
        };
        items.push(Item { key: key.clone(), standing, outline });
    }
    compare_values(ends, &mut items)?;
    for (item, copy) in items[first..].iter_mut().zip(&copies) {
        if item.outline.iter().chain(copy).all(|it| clock.has_expired(it)) {
            item.standing = Standing::Gone;
        }
    }
    Ok(items)
}

/// For the keys that are the same in outline.
fn compare_values(ends: &mut Ends, items: &mut [Item]) -> Result<()> {
    let verdict = |is_same| if is_same { Standing::Same } else { Standing::Differs };
    let (groups, large) = tasks(items, ends.page, |it| *it == Standing::Same);
    for group in groups {
        let originals = elements::read_whole(&mut ends.source, named(&group))?;
        let copies = elements::read_whole(&mut ends.cluster, named(&group))?;
        for ((task, original), copy) in group.into_iter().zip(originals).zip(copies) {
            *task.standing = verdict(original == copy);
        }
    }
    for Task { key, outline, standing } in large {
        let is_same =
            if outline.kind == Kind::Stream { streams::is_same } else { elements::is_same };
        *standing = verdict(is_same(ends, key, outline)?);
    }
    Ok(())
}

/// As `compare`, for a database in which some hashes have fields that expire.
pub fn compare_with_field_ttls(ends: &mut Ends, keys: &[Bytes]) -> Result<Vec<Item>> {
    let mut items = compare(ends, keys)?;
    for Item { key, standing, outline } in &mut items {
        if let (Standing::Same, Some(hash @ Outline { kind: Kind::Hash, .. })) =
            (&standing, outline)
            && elements::has_expiring_field(ends, key, hash)?
        {
            *standing = Standing::LostFieldTtls;
        }
    }
    Ok(items)
}

/// Tells only whether the source has each of these keys of the cluster's.
pub fn find_strays(ends: &mut Ends, keys: &[Bytes]) -> Result<Vec<Item>> {
    let found = ends.source.ask_all(keys.iter().map(|key| command!["EXISTS", key]))?;
    let absent = keys.iter().zip(found).filter(|(_, found)| found.as_integer() == Some(0));
    let mut strays = compare(ends, &absent.map(|(key, _)| key.clone()).collect::<Vec<_>>())?;
    strays.retain(|it| it.standing == Standing::OnlyInCluster);
    Ok(strays)
}

/// Deletes drafts, and with `overwrite` every key that the source lacks.
pub fn delete_strays(ends: &mut Ends, keys: &[Bytes], overwrite: bool) -> Result<Vec<Item>> {
    let mut strays = find_strays(ends, keys)?;
    let is_doomed = |it: &&Item| overwrite || it.is_draft();
    ends.cluster.ask_all(strays.iter().filter(is_doomed).map(|it| command!["DEL", it.key]))?;
    strays.retain(|it| !it.is_draft());
    strays.iter_mut().filter(|_| overwrite).for_each(|it| it.standing = Standing::Deleted);
    Ok(strays)
}

pub fn copy(ends: &mut Ends, keys: &[Bytes], overwrite: bool) -> Result<Vec<Item>> {
    let mut items = compare(ends, keys)?;
    let is_wanted =
        |it: &Standing| *it == Standing::OnlyInSource || overwrite && *it == Standing::Differs;
    let (groups, large) = tasks(&mut items, ends.page, is_wanted);
    for group in groups {
        let (values, mut commands) =
            (elements::read_whole(&mut ends.source, named(&group))?, Vec::new());
        for (task, value) in group.into_iter().zip(values) {
            *task.standing = match ends.require_room_for_each(&value) {
                Err(Unfit(why)) => Standing::Unfit(why),
                Ok(()) if value.is_empty() => Standing::Gone,
                Ok(()) => {
                    commands.extend(replace(task.key, task.outline, value));
                    Standing::Copied
                }
            };
        }
        ends.cluster.ask_all(commands)?;
    }
    for Task { key, outline, standing } in large {
        *standing = copy_through_draft(ends, key, outline)?;
    }
    Ok(items)
}

fn replace(key: &[u8], outline: &Outline, value: Elements) -> Vec<Command> {
    if outline.kind == Kind::String {
        let expiry = outline.deadline_ms.map(|it| command!["PXAT", it.max(1).to_string()]);
        return vec![
            command!["SET", key]
                .into_iter()
                .chain(value)
                .chain(expiry.unwrap_or_default())
                .collect(),
        ];
    }
    let writes = [command!["DEL", key]].into_iter().chain(elements::add(&outline.kind, key, value));
    with_deadline(key, outline, writes)
}

/// One transaction, so that the key never shows without its deadline.
fn with_deadline(
    key: &[u8],
    outline: &Outline,
    writes: impl IntoIterator<Item = Command>,
) -> Vec<Command> {
    let expire = outline.deadline_ms.map(|it| command!["PEXPIREAT", key, it.to_string()]);
    [command!["MULTI"]].into_iter().chain(writes).chain(expire).chain([command!["EXEC"]]).collect()
}

fn copy_through_draft(ends: &mut Ends, key: &[u8], outline: &Outline) -> Result<Standing> {
    let (slot, mut tag) = (slot_of(key), 0u32);
    while slot_of(itoa::Buffer::new().format(tag).as_bytes()) != slot {
        tag += 1;
    }
    // A new name each time, since a write that timed out in an earlier attempt may still land.
    let draft = format!("{DRAFT_PREFIX}{{{tag}}}{:016x}", fastrand::u64(..));
    let copy = if outline.kind == Kind::Stream { streams::copy } else { elements::copy };
    if let Err(error) = copy(ends, key, outline, draft.as_bytes()) {
        // To free its room early. A later sweep gets what this misses.
        let _ = ends.cluster.try_all([command!["DEL", draft]]);
        return error.downcast().map(|Unfit(why)| Standing::Unfit(why));
    }
    ends.cluster.ask_all(with_deadline(key, outline, [command!["RENAME", draft, key]]))?;
    Ok(Standing::Copied)
}
