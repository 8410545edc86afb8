use std::thread;

use super::super::Script;
use super::{Setup, USUAL};

const SMALL: Setup = Setup { steps: 500_000, ..USUAL };
const TIGHT: Setup = Setup { max_memory: 200_000, ..USUAL };
const OUT_OF_STEPS: &str = "-ERR the script exceeded max_script_steps";
const OUT_OF_MEMORY: &str = "-ERR the script exceeded max_script_memory";
/// Makes `t`, which is small but unfolds to 8^15 leaves.
const SHARED: &str = "local t = {1} for i = 1, 15 do t = {t, t, t, t, t, t, t, t} end";

#[test]
fn endless_work_runs_out_of_steps() {
    for source in [
        "while true do end",
        "local function f() return f() end f()",
        "while true do pcall(function() while true do end end) end",
        "xpcall(error, function() while true do end end)",
        "coroutine.resume(coroutine.create(function() while true do end end))",
        "load(function() while true do end end)",
        "return ('a'):rep(40):find(('a*'):rep(20) .. 'b')",
        "return ('a'):rep(1e5):find(('a'):rep(5e4) .. 'b', 1, true)",
        "local s = ('a'):rep(1e6) for i = 1, 100 do local _ = s < s end",
        "table.insert({}, -2e9, 1)",
        "cjson.encode_sparse_array(false, 0) cjson.encode({[1e15] = 1})",
        "loadstring((' '):rep(1e5))",
        "redis.pcall('slow')",
        &format!("{SHARED} cjson.encode(t)"),
        &format!("{SHARED} cmsgpack.pack(t)"),
        &format!("{SHARED} return t"),
    ] {
        let ran = SMALL.run(source);
        assert_eq!((ran.reply.as_deref(), ran.steps), (Ok(OUT_OF_STEPS), SMALL.steps), "{source}");
    }
}

#[test]
fn endless_growth_runs_out_of_memory() {
    for source in [
        "local t = {} while true do t[#t + 1] = 1 end",
        "local t while true do t = {t} end",
        "local s = 'x' while true do pcall(function() s = s .. s end) end",
        "local f while true do local g = f f = function() return g end end",
        "local t = {} while true do t[coroutine.create(function() end)] = 1 end",
        "local function f() return 1 + f() end pcall(f)",
        "pcall(string.rep, 'x', 2 ^ 62)",
        "unpack({}, 1, 1e6)",
        "string.gsub(('x'):rep(1000), '.', ('y'):rep(1000))",
    ] {
        assert_eq!(TIGHT.reply(source), OUT_OF_MEMORY, "{source}");
    }
}

#[test]
fn garbage_does_not_count_even_in_cycles() {
    let source = "local kept = {} \
        for i = 1, 20000 do \
            local t = {name = 'n' .. i} t.self = t \
            kept[i % 10] = coroutine.wrap(function() coroutine.yield() return t.name end) \
            kept[i % 10]() \
        end \
        return kept[0]()";
    assert_eq!(TIGHT.reply(source), "$6 n20000");
}

#[test]
fn what_a_native_function_holds_survives_a_collection() {
    let source = "local t = {} for i = 1, 9 do t[i] = {'v' .. -i} end \
        table.sort(t, function(a, b) \
            for i = 1, 9 do t[i] = nil end collectgarbage() return a[1] > b[1] \
        end) \
        return t[1]";
    assert_eq!(USUAL.reply(source), "*1 $3 v-9");
}

#[test]
fn a_reply_is_refused_whole_if_it_is_too_large() {
    let setup = Setup { max_reply_size: 100, ..USUAL };
    for source in ["return {1, ('x'):rep(100)}", &format!("{SHARED} return t")] {
        assert_eq!(setup.reply(source), "-ERR the reply exceeds max_reply_size");
    }
    assert!(setup.reply("return ('x'):rep(93)").starts_with("$93 "));
}

/// Runs on half of the stack that a thread gets by default.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(1 << 20).spawn(test).unwrap().join().unwrap();
}

#[test]
fn recursion_ends_in_an_error() {
    on_small_stack(|| {
        for (source, error) in [
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() string.gsub('x', '.', f) end f()", "C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
            ("local t = {} t[1] = t return t", "reached lua stack limit"),
            ("local t = {} t.map = {[t] = 1} return t", "reached lua stack limit"),
            ("local t = {} t.t = t cjson.encode_max_depth(1e9) cjson.encode(t)", "nesting (1001)"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested"),
            ("string.find(('a'):rep(1e4), ('a?'):rep(1e4))", "pattern too complex"),
        ] {
            let reply = USUAL.reply(source);
            assert!(reply.contains(error), "{source}: {reply}");
        }
    });
}

#[test]
fn the_deepest_work_fits_under_the_deepest_calls() {
    on_small_stack(|| {
        let source = "local function deepest() \
                pcall(cjson.decode, ('{\"a\":'):rep(2000)) \
                pcall(cmsgpack.unpack, ('\\145'):rep(2000)) \
                pcall(string.find, ('a'):rep(2000), ('a-'):rep(2000)) \
                local open, close = ('('):rep(195), (').x^1*1+1 ..1<1 and 1 or 1'):rep(195) \
                assert(loadstring('return ' .. open .. 'x' .. close)) \
                assert(loadstring(('local function f() '):rep(195) .. ('end '):rep(195))) \
            end \
            local function f(n) \
                if n == 0 then return deepest() end \
                string.gsub('x', '.', function() f(n - 1) end) \
            end \
            f(197) return 1";
        assert_eq!(USUAL.reply(source), ":1");
    });
}

#[test]
fn a_source_may_be_long_but_not_deep() {
    on_small_stack(|| {
        for opener in ["(", "{", "- ", "1 .. ", "2 ^ ", "function() return ", "x["] {
            let error = Script::compile(format!("return {}", opener.repeat(9999)).as_bytes()).err();
            assert!(error.unwrap().ends_with("chunk has too many syntax levels"), "{opener}");
        }
        for link in [" + 1", " and 1", " == 1", ".x", "()"] {
            assert!(Script::compile(format!("return x{}", link.repeat(99_999)).as_bytes()).is_ok());
        }
    });
}
