//! The command table, as the reference page shows it.

use std::fs;

use larsm::internals::redis::commands::reference_page;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
const MARKER: &str = "<!-- From src/redis/commands. To refresh: UPDATE_DOCS=1 cargo test --test clients reference -->\n\n";

/// The names of the commands that larsm runs, in capitals.
pub fn supported() -> Vec<String> {
    let page = reference_page();
    let names = page.lines().filter_map(|row| row.strip_prefix("| `")?.split([' ', '`']).next());
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    // Each subcommand has a row.
    names.dedup();
    names
}

/// The names of those that it lists only to refuse them.
pub fn unsupported() -> Vec<String> {
    let page = reference_page();
    let (_, names) = page.split_once("## Not supported").unwrap();
    names.trim().trim_end_matches('.').split(", ").map(str::to_owned).collect()
}

#[test]
fn the_reference_page_matches_the_command_table() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (head, _) = page.split_once(MARKER).expect("the page has lost its marker");
    let current = format!("{head}{MARKER}{}\n", reference_page().trim_end());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(PAGE, current).unwrap();
    }
    assert!(page == current, "docs/commands.md is out of date. {MARKER}");
}
