use super::super::shebang::{Flags, split};
use super::super::{Digest, Script};
use super::{USUAL, assert_results};

#[test]
fn operators_bind_and_convert_as_in_lua() {
    assert_results(&[
        ("return 1 + 2 * 3, 2 ^ 3 ^ 2, -2 ^ 2, -7 % 3, 10 - 3 - 2", "7 512 -4 2 5"),
        ("return '10' + 5, 1 .. 2, 'a' < 'b', 1 == '1', 1 < 2 == true", "15 12 true false true"),
        ("return nil or 1, false and 1, nil and 1 or 3, not 0", "1 false 3 false"),
        ("return 0.1, 1e15, 1 / 3, -1 / 0", "0.1 1e+15 0.33333333333333 -inf"),
    ]);
}

#[test]
fn an_assignment_reads_before_it_writes() {
    assert_results(&[
        ("local a, b = 1, 2 a, b = b, a return a, b", "2 1"),
        ("local t, i = {}, 1 t[i], i = 5, 2 return t[1], t[2]", "5 nil"),
        ("local a, b = 2, 3 a = b and a a = a * a + a return a", "6"),
        ("local a, b = 1, 5 a = b or a + 1 return a", "5"),
    ]);
}

#[test]
fn each_turn_of_a_loop_has_its_own_variables() {
    assert_results(&[
        (
            "local f = {} for i = 1, 2 do f[i] = function() i = i + 10 return i end end \
             return f[1](), f[1](), f[2]()",
            "11 21 12",
        ),
        ("local i = 0 repeat local done = i > 2 i = i + 1 until done return i", "4"),
        ("local s = '' for i = 9, 1, -3 do s = s .. i if i == 6 then break end end return s", "96"),
    ]);
}

#[test]
fn lists_of_values_are_cut_and_filled() {
    assert_results(&[
        (
            "local function f(a, ...) return select('#', ...), ... end return f(1, 2, nil)",
            "2 2 nil",
        ),
        ("local function f() return 1, 2 end return #{f(), f()}, (f())", "3 1"),
        ("local function f(...) return arg.n, arg[2] end return f(4, 5)", "2 5"),
        ("local function f(n) if n == 0 then return 0 end return f(n - 1) end return f(1e5)", "0"),
    ]);
}

#[test]
fn metamethods_are_called() {
    assert_results(&[
        ("return setmetatable({}, {__index = function(_, key) return key end}).x", "x"),
        ("local to = {} setmetatable({}, {__newindex = to}).x = 1 return to.x", "1"),
        ("return setmetatable({}, {__call = function(_, n) return n + 1 end})(1)", "2"),
        ("return 'a' .. 1 .. setmetatable({}, {__concat = function(n) return n + 1 end})", "a2"),
        (
            "local m = {__lt = function() return true end} \
             local a, b = setmetatable({}, m), setmetatable({}, m) return a < b, a <= b",
            "true false",
        ),
    ]);
}

#[test]
fn coroutines_pass_values_both_ways() {
    assert_results(&[
        (
            "local f = coroutine.wrap(function(a) return 2 * coroutine.yield(a + 1) end) \
             return f(1), f(5), pcall(f)",
            "2 10 false cannot resume dead coroutine",
        ),
        (
            "return coroutine.wrap(function() return pcall(coroutine.yield) end)()",
            "false attempt to yield across metamethod/C-call boundary",
        ),
    ]);
}

#[test]
fn an_error_names_the_variable() {
    assert_results(&[
        ("local t = {} return t.a.b", "attempt to index field 'a' (a nil value)"),
        ("local f f()", "attempt to call local 'f' (a nil value)"),
        ("ARGV:f()", "attempt to call method 'f' (a nil value)"),
        ("return KEYS + 1", "attempt to perform arithmetic on global 'KEYS' (a table value)"),
        ("local u; (function() u() end)()", "attempt to call upvalue 'u' (a nil value)"),
        ("return ('x'):rep()", "bad argument #1 to 'rep' (number expected, got no value)"),
    ]);
}

#[test]
fn an_uncaught_error_names_the_script_and_the_line() {
    let source = "#!lua\nlocal function f() error('no', 2) end\nf()";
    let digest = Digest::of(source.as_bytes());
    let expected = format!("-ERR user_script:3: no script: {digest}, on @user_script:2.");
    assert_eq!(USUAL.reply(source), expected);
    assert!(USUAL.reply("error({})").starts_with("-ERR unknown error script: "));
}

#[test]
fn a_syntax_error_says_what_was_expected() {
    assert_eq!(
        Script::compile(b"if x then\n").err().unwrap(),
        "ERR Error compiling script (new function): user_script:2: \
         'end' expected (to close 'if' at line 1) near '<eof>'"
    );
}

#[test]
fn a_shebang_gives_flags() {
    let flags = Flags { has_shebang: true, no_writes: true, allow_oom: false };
    let flags_of = |source: &[u8]| split(source).map(|(flags, _)| flags);
    assert_eq!(flags_of(b"#!lua flags=no-writes,allow-stale\n"), Ok(flags));
    assert_eq!(Script::compile(b"return 1").unwrap().flags(), Flags::default());
    assert_eq!(flags_of(b"#!js\n").unwrap_err(), "ERR Unexpected engine in script shebang: #!js");
}

#[test]
fn a_digest_is_read_in_either_case() {
    let hex = "da39a3ee5e6b4b0d3255bfef95601890afd80709";
    assert_eq!(Digest::of(b"").to_string(), hex);
    assert_eq!(Digest::parse(hex.to_uppercase().as_bytes()), Some(Digest::of(b"")));
    assert_eq!(Digest::parse(hex.replace('d', "g").as_bytes()), None);
    assert_eq!(Digest::parse(b"da"), None);
}
