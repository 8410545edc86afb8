//! Reads which of the crate's files use which, from the paths that they name.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A path from the crate's root, such as `["replica", "fetch"]`.
pub type Module = Vec<String>;

#[derive(Default)]
pub struct Sources(BTreeMap<Module, Source>);

#[derive(Default)]
struct Source {
    used: Vec<Module>,
    /// What it only passes on with `pub use`.
    passed_on: Vec<Module>,
}

impl Sources {
    pub fn read(root: &Path) -> Self {
        let mut sources = Self::default();
        sources.read_folder(root, &[]);
        sources
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let module = [parent, &[name.to_owned()]].concat();
            match name {
                _ if path.is_dir() => self.read_folder(&path, &module),
                "lib" | "main" | "tests" => {}
                "mod" => self.add(parent, &fs::read_to_string(&path).unwrap()),
                _ => self.add(&module, &fs::read_to_string(&path).unwrap()),
            }
        }
    }

    pub fn add(&mut self, module: &[String], text: &str) {
        // A module inside a file is for tests, and comes last.
        let is_shipped = |line: &&str| {
            !(line.trim_start_matches("pub ").starts_with("mod ") && line.ends_with('{'))
        };
        let code =
            text.lines().take_while(is_shipped).filter(|line| !line.trim_start().starts_with("//"));
        let code = code.collect::<Vec<_>>().join(" ");
        let (mut source, mut rest, mut before) = (Source::default(), code.as_str(), ["", ""]);
        while let Some(start) = rest.find(is_in_name) {
            rest = &rest[start..];
            let word = &rest[..rest.find(|it| !is_in_name(it)).unwrap_or(rest.len())];
            let is_passed_on = before[1] == "use" && matches!(before[0], "pub" | "crate");
            let list = if is_passed_on { &mut source.passed_on } else { &mut source.used };
            let paths = take_paths(&mut rest).into_iter().filter(|path| path.len() > 1);
            list.extend(paths.map(|path| absolute(module, &path)));
            before = [before[1], word];
        }
        self.0.insert(module.to_vec(), source);
    }

    /// The file that defines what a path names.
    fn home_of(&self, path: &[String]) -> Module {
        let length = (0..=path.len()).rfind(|&it| self.0.contains_key(&path[..it])).unwrap_or(0);
        let (file, item) = path.split_at(length);
        let mut passed_on = self.0.get(file).into_iter().flat_map(|it| &it.passed_on);
        match passed_on.find(|it| it.last() == item.first() && it[..] != path[..=length]) {
            Some(origin) => self.home_of(origin),
            None => file.to_vec(),
        }
    }

    pub fn uses(&self) -> BTreeMap<Module, BTreeSet<Module>> {
        let uses_of = |(module, source): (&Module, &Source)| {
            let homes = source.used.iter().map(|path| self.home_of(path));
            (module.clone(), homes.filter(|home| home != module).collect())
        };
        self.0.iter().map(uses_of).collect()
    }
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Takes `a::b` or `a::{b, c::d}` off the text, and returns each path in it.
fn take_paths(text: &mut &str) -> Vec<Module> {
    if let Some(inside) = text.strip_prefix('{') {
        let mut paths = Vec::new();
        *text = inside;
        while let Some(next) = text.find(|it| is_in_name(it) || it == '}') {
            *text = &text[next..];
            if let Some(after) = text.strip_prefix('}') {
                *text = after;
                break;
            }
            paths.extend(take_paths(text));
        }
        return paths;
    }
    let name;
    (name, *text) = text.split_at(text.find(|it| !is_in_name(it)).unwrap_or(text.len()));
    let tails = text.strip_prefix("::").map_or(vec![Vec::new()], |mut after| {
        let tails = take_paths(&mut after);
        *text = after;
        tails
    });
    tails.into_iter().map(|tail| [vec![name.to_owned()], tail].concat()).collect()
}

/// Any other path comes out below `module`, and so names a child or the module itself.
fn absolute(module: &[String], path: &[String]) -> Module {
    let mut absolute = module.to_vec();
    for step in path {
        match step.as_str() {
            "crate" => absolute.clear(),
            "super" => drop(absolute.pop()),
            "self" => {}
            _ => absolute.push(step.clone()),
        }
    }
    absolute
}
