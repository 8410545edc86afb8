//! The `#!lua flags=...` line that a script may start with.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub has_shebang: bool,
    pub no_writes: bool,
    pub allow_oom: bool,
}

/// The flags, and the Lua after them. That keeps the line's end, so that lines count as written.
/// An error is the whole reply, without its `-`.
pub fn split(source: &[u8]) -> Result<(Flags, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((Flags::default(), source));
    }
    let end = source.iter().position(|&it| it == b'\n').ok_or("ERR Invalid script shebang")?;
    let (line, body) = source.split_at(end);
    let line = String::from_utf8_lossy(line);
    let mut words = line.split_ascii_whitespace();
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return Err(format!("ERR Unexpected engine in script shebang: {engine}"));
    }
    let mut flags = Flags { has_shebang: true, ..Flags::default() };
    for word in words {
        let names = word
            .strip_prefix("flags=")
            .ok_or_else(|| format!("ERR Unknown lua shebang option: {word}"))?;
        for name in names.split(',').filter(|_| !names.is_empty()) {
            match name {
                "no-writes" => flags.no_writes = true,
                "allow-oom" => flags.allow_oom = true,
                // These are about Redis's own replicas and slots, and change nothing here.
                "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                _ => return Err(format!("ERR Unexpected flag in script shebang: {name}")),
            }
        }
    }
    Ok((flags, body))
}
