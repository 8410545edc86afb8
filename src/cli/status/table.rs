//! A survey, for people.

use super::survey::{Details, Replica, Survey};
use crate::config::ByteSize;
use crate::tools::terminal::grouped;

pub fn render(survey: &Survey) -> String {
    let problems = survey.replicas.iter().filter_map(|replica| {
        Some(format!("{}: {}\n", replica.address, replica.problem.as_ref()?))
    });
    let verdict = match (survey.all_serve, survey.majority_serves) {
        (true, _) => "Every member serves.",
        (false, true) => "A majority serves, but not every member serves and hears the rest.",
        (false, false) => "No majority serves, as seen from here.",
    };
    let mut sections = vec![replicas(survey), shards(survey), problems.collect(), verdict.into()];
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn replicas(survey: &Survey) -> String {
    let header =
        ["REPLICA", "ADDRESS", "STATE", "HEARS", "KEYS", "DATA", "CLIENTS", "UPTIME", "VERSION"];
    let rows = survey.replicas.iter().map(|replica| {
        let read_only = replica.details.as_ref().is_some_and(|it| it.read_only);
        let note = match () {
            () if !replica.is_member => " (not a member)",
            () if read_only => " (read-only)",
            () => "",
        };
        let state = replica.state.clone() + note;
        let mut row = vec![id(replica), replica.address.clone(), state];
        row.extend(replica.details.iter().flat_map(figures));
        row
    });
    columns(header.map(String::from).into(), rows)
}

fn figures(details: &Details) -> [String; 6] {
    let hears: Vec<_> = details.hears.iter().map(u32::to_string).collect();
    [
        if hears.is_empty() { "-".to_owned() } else { hears.join(",") },
        grouped(details.shards.iter().map(|shard| shard.keys).sum()),
        ByteSize(details.data_bytes).to_string(),
        grouped(details.clients),
        uptime(details.uptime_seconds),
        details.version.clone(),
    ]
}

/// Each replica's sequence number in each shard, or its state there if it does not vote.
fn shards(survey: &Survey) -> String {
    let answered: Vec<_> = survey
        .replicas
        .iter()
        .filter_map(|it| Some((id(it), &it.details.as_ref()?.shards)))
        .collect();
    let Some(count) = answered.iter().map(|(_, shards)| shards.len()).max() else {
        return String::new();
    };
    let mut header = ["SHARD", "KEYS", "TOMBSTONES"].map(String::from).to_vec();
    header.extend(answered.iter().map(|(id, _)| format!("SEQ@{id}")));
    let rows = (0..count).filter_map(|index| {
        let copies = answered.iter().map(|(_, shards)| shards.get(index));
        let newest = copies.clone().flatten().max_by_key(|shard| shard.sequence)?;
        let mut row = vec![index.to_string(), grouped(newest.keys), grouped(newest.tombstones)];
        row.extend(copies.map(|copy| match copy {
            Some(shard) if shard.state == "serving" => grouped(shard.sequence),
            Some(shard) => shard.state.clone(),
            None => "-".to_owned(),
        }));
        Some(row)
    });
    columns(header, rows)
}

fn id(replica: &Replica) -> String {
    replica.id.map_or("?".to_owned(), |id| id.to_string())
}

fn uptime(seconds: u64) -> String {
    let units = [("d", 86_400), ("h", 3600), ("m", 60)];
    let (unit, length) = units.into_iter().find(|unit| seconds >= 2 * unit.1).unwrap_or(("s", 1));
    format!("{}{unit}", seconds / length)
}

fn columns(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: Vec<_> = [header].into_iter().chain(rows).collect();
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(String::len).max();
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
