//! Holds the order of the layers that docs/design.md gives, and keeps files out of circles.

mod sources;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use sources::{Module, Sources};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

type Uses = BTreeMap<Module, BTreeSet<Module>>;

fn uses() -> Uses {
    Sources::read(&Path::new(ROOT).join("src")).uses()
}

/// The first column of the table under "The code", from the bottom layer up.
fn documented_layers() -> Vec<String> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/design.md")).unwrap();
    let section = page.split("\n## ").find(|it| it.starts_with("The code")).unwrap();
    let names = section.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    names.map(|name| name.trim_end_matches('/').replace('/', "::")).collect()
}

fn upward_uses(uses: &Uses, layers: &[String]) -> Vec<String> {
    let height = |module: &Module| {
        let path = module.join("::") + "::";
        layers.iter().rposition(|layer| path.starts_with(&format!("{layer}::")))
    };
    let pairs = uses.iter().flat_map(|(user, all)| all.iter().map(move |used| (user, used)));
    // What has no layer is the crate's root, which passes on names from all of them.
    let upward = pairs.filter(|(user, used)| height(used).is_none() || height(used) > height(user));
    upward.map(|(user, used)| format!("{} uses {}", user.join("::"), used.join("::"))).collect()
}

/// Each set of files that all lead to one another.
fn circles(uses: &Uses) -> BTreeSet<String> {
    let reach = |start: &Module| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![start.clone()]);
        while let Some(module) = next.pop() {
            let used = uses.get(&module).into_iter().flatten();
            next.extend(used.filter(|&it| seen.insert(it.clone())).cloned());
        }
        seen
    };
    let reached: Uses = uses.keys().map(|module| (module.clone(), reach(module))).collect();
    let circle_of = |(module, all): (&Module, &BTreeSet<Module>)| {
        let leads_back = |it: &&Module| reached.get(*it).is_some_and(|it| it.contains(module));
        all.iter().filter(leads_back).map(|it| it.join("::")).collect::<Vec<_>>().join(" ")
    };
    reached.iter().map(circle_of).filter(|circle| !circle.is_empty()).collect()
}

#[test]
fn the_table_in_the_docs_lists_the_folders_of_src() {
    let entries = fs::read_dir(Path::new(ROOT).join("src")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let listed: BTreeSet<_> = names.filter(|it| it != "lib.rs" && it != "main.rs").collect();
    assert_eq!(listed, documented_layers().into_iter().filter(|it| !it.contains(':')).collect());
}

#[test]
fn each_layer_uses_only_those_before_it() {
    assert_eq!(upward_uses(&uses(), &documented_layers()), [""; 0]);
}

#[test]
fn no_files_form_a_circle() {
    assert_eq!(circles(&uses()), BTreeSet::new());
}

#[test]
fn a_use_is_found_however_it_is_written() {
    for text in [
        "use crate::high::b::Thing;",
        "use crate::{\n    low::a,\n    high::{self as up, b::Thing},\n};",
        "fn make() { super::super::high::Thing::new() }",
    ] {
        let module = |path: &str| path.split(' ').map(str::to_owned).collect::<Module>();
        let mut sources = Sources::default();
        sources.add(&module("low a"), text);
        sources.add(&module("high"), "pub use b::Thing;");
        sources.add(&module("high b"), "use crate::low::a;");
        let upward = upward_uses(&sources.uses(), &module("low high"));
        assert!(upward.contains(&"low::a uses high::b".to_owned()), "{text}");
        assert_eq!(circles(&sources.uses()), ["high::b low::a".to_owned()].into(), "{text}");
    }
}
