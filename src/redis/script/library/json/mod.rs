//! `cjson`.

mod decode;
mod encode;
mod options;

use super::module::{Member, Module};
use crate::redis::script::heap::Outcome;
use crate::redis::script::vm::Machine;

pub const MODULE: Module = Module {
    name: "cjson",
    functions: &[
        ("decode", |lua| check_one_argument(lua).and_then(|()| decode::decode(lua))),
        ("encode", |lua| check_one_argument(lua).and_then(|()| encode::encode(lua))),
        ("decode_invalid_numbers", options::decode_invalid_numbers),
        ("decode_max_depth", options::decode_max_depth),
        ("encode_invalid_numbers", options::encode_invalid_numbers),
        ("encode_keep_buffer", options::encode_keep_buffer),
        ("encode_max_depth", options::encode_max_depth),
        ("encode_number_precision", options::encode_number_precision),
        ("encode_sparse_array", options::encode_sparse_array),
    ],
    constants: &[
        ("null", Member::Null),
        ("_NAME", Member::Text("cjson")),
        ("_VERSION", Member::Text("2.1.0")),
    ],
};

fn check_one_argument(lua: &mut Machine<'_>) -> Outcome {
    if lua.argument_count() == 1 { Ok(()) } else { Err(lua.bad_argument(1, "expected 1 argument")) }
}
