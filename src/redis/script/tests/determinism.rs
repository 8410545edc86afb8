use std::thread;

use super::super::Script;
use super::{Setup, USUAL, assert_results};

/// Shows all that might give away an address, a hash, the collector or an earlier run.
const CURIOUS: &str = "
    local seen, t = {}, {}
    for i = 1, 3000 do
        t[{}], t['key' .. i], t[i * 1.5], t[function() return i end] = i, i, i, i
        if i % 3 == 0 then t[next(t)] = nil end
        local garbage = ('x'):rep(i)
    end
    for key in pairs(t) do seen[#seen + 1] = tostring(key) end
    for name in pairs(_G) do seen[#seen + 1] = name .. tostring(_G[name]) end
    return {redis.sha1hex(table.concat(seen)), collectgarbage('count') * 1024,
        math.random(1e9), cjson.encode(1 / 3), true}";

#[test]
fn a_run_is_the_same_whatever_came_before() {
    let fresh = thread::spawn(|| USUAL.run(CURIOUS)).join().unwrap();
    assert!(fresh.reply.as_ref().unwrap().starts_with("*5 $40 "), "{fresh:?}");
    let cached = Script::compile(CURIOUS.as_bytes()).unwrap();
    for before in [
        "cjson.encode_number_precision(2) redis.setresp(3) math.randomseed(7) KEYS[1] = {}",
        "local t = {} for i = 1, 1e5 do t[i] = {'key' .. i} end",
        "coroutine.wrap(function() local s = 'x' while true do s = s .. s end end)()",
        "pcall(redis.call, 'stop')",
    ] {
        Setup { max_memory: 20 << 20, ..USUAL }.run(before);
        assert_eq!(USUAL.run_compiled(&cached), fresh, "after {before}");
    }
}

#[test]
fn a_script_needs_exactly_the_steps_that_it_used() {
    let source =
        "local t = {} for i = 1, 50 do t[i] = redis.call('x', i) end return cjson.encode(t)";
    let ran = USUAL.run(source);
    assert_eq!(Setup { steps: ran.steps, ..USUAL }.run(source), ran);
    assert!(Setup { steps: ran.steps - 1, ..USUAL }.reply(source).ends_with("max_script_steps"));
}

#[test]
fn chance_follows_the_seed() {
    let draw = |seed| Setup { seed, ..USUAL }.reply("return math.random(1e9)");
    assert_eq!(draw(5), draw(5));
    assert_ne!(draw(5), draw(6));
}

#[test]
fn keys_come_in_the_order_in_which_they_were_added() {
    assert_results(&[(
        "local t, s = {z = 1, 'item', y = 1}, '' t.x = 1 \
         for key in pairs(t) do s = s .. key end return s",
        "1zyx",
    )]);
}

#[test]
fn every_nan_looks_alike() {
    assert_results(&[(
        "local function show(n) \
             return n .. ('%f'):format(n) .. struct.pack('df', n, n) .. cmsgpack.pack(n) \
                 .. bit.tobit(n) .. redis.call(n)[1] \
         end \
         local odd = struct.unpack('d', ('\\255'):rep(8)) \
         return show(0 / 0) == show(-(0 / 0)), show(0 / 0) == show(odd), odd",
        "true true nan",
    )]);
}
