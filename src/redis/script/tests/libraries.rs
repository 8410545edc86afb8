use super::assert_results;

#[test]
fn nothing_shared_can_be_changed() {
    let attempts = [
        "x = 1",
        "string.len = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(redis, {})",
        "getmetatable('').__index = nil",
        "getmetatable(_G).__index = nil",
        "table.insert(math, 1)",
        "loadstring('x = 1', '=user_script')()",
        "setmetatable({}, {__newindex = cjson}).x = 1",
    ];
    assert_results(&attempts.map(|source| (source, "Attempt to modify a readonly table")));
}

#[test]
fn there_is_no_way_out() {
    for name in ["os", "io", "debug", "dofile", "loadfile", "require", "print", "setfenv"] {
        let refusal = format!("Script attempted to access nonexistent global variable '{name}'");
        assert_results(&[(&format!("return {name}"), &refusal)]);
    }
    assert_results(&[("return (loadstring(string.dump(function() end)))", "nil")]);
}

#[test]
fn patterns_match() {
    assert_results(&[
        ("return ('key:12'):find('(%a+):(%d+)$')", "1 6 key 12"),
        ("return ('  a b '):match('^%s*(.-)%s*$'), ('f(a(b))c'):match('%b()')", "a b (a(b))"),
        ("return ('abc'):gsub('b*', '-')", "-a--c- 4"),
        ("return ('$a $b'):gsub('%$(%w)', {a = 1})", "1 $b 2"),
        ("local s = '' for w in ('a,,b'):gmatch('[^,]+') do s = s .. w end return s", "ab"),
        ("return ('a'):find('[a')", "malformed pattern (missing ']')"),
    ]);
}

#[test]
fn numbers_are_formatted_as_in_c() {
    assert_results(&[
        ("return ('%05d %#x %-3s| %.2f'):format(-4, 255, 'a', 2.675)", "-0004 0xff a  | 2.67"),
        ("return ('%g %g %.1e'):format(1e5, 1e6, 0.00025)", "100000 1e+06 2.5e-04"),
        ("return tonumber(' 0x1p4 '), tonumber('z', 36), tonumber('1e')", "16 35 nil"),
    ]);
}

#[test]
fn lists_are_edited() {
    assert_results(&[
        ("local t = {1, 2} table.insert(t, 1, 0) return table.remove(t, 2), unpack(t)", "1 0 2"),
        ("local t = {} t[3] = 3 t[2] = 2 t[1] = 1 return #t, table.concat(t, '-')", "3 1-2-3"),
        (
            "local t = {3, 1, 2} table.sort(t, function(a, b) return a > b end) return unpack(t)",
            "3 2 1",
        ),
        ("local t = {1, 2, 3, 4} table.sort(t, function() return true end) return #t", "4"),
        ("return select('#', unpack({}, 1, 1e6))", "1000000"),
    ]);
}

#[test]
fn data_is_encoded_and_decoded() {
    assert_results(&[
        ("return cjson.encode({b = {1, cjson.null}, a = 'x/'})", r#"{"b":[1,null],"a":"x\/"}"#),
        (r#"return cjson.decode('{"a": [1, "\\u00e9"]}').a[2]"#, "é"),
        ("return cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        ("return cmsgpack.pack({1, -200}):byte(1, -1)", "146 1 209 255 56"),
        ("return cmsgpack.unpack(cmsgpack.pack({a = 0.1})).a", "0.1"),
        ("return struct.unpack('>hBc0', struct.pack('>hBc0', -2, 2, 'ab'))", "-2 ab 6"),
        ("return bit.tohex(bit.bxor(-1, 0xff)), bit.lshift(1, 31)", "ffffff00 -2147483648"),
    ]);
}

#[test]
fn the_server_judges_permissions() {
    assert_results(&[
        ("return redis.acl_check_cmd('get', 'k'), redis.acl_check_cmd('set')", "true false"),
        ("redis.acl_check_cmd('unknown')", "ERR Invalid command passed to redis.acl_check_cmd()"),
    ]);
}

#[test]
fn writes_cannot_be_kept_from_replicas() {
    assert_results(&[(
        "redis.set_repl(redis.REPL_NONE)",
        "ERR Only REPL_ALL is supported, because every replica runs the script.",
    )]);
}
