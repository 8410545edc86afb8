//! What this machine is called.

use std::net::IpAddr;

pub fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Whether two host names are equal, but that one may go on with more of its domain.
pub fn is_same(one: &str, other: &str) -> bool {
    let is_name = |host: &str| host.parse::<IpAddr>().is_err();
    let mut labels =
        one.trim_end_matches('.').split('.').zip(other.trim_end_matches('.').split('.'));
    is_name(one) && is_name(other) && labels.all(|(ours, theirs)| ours.eq_ignore_ascii_case(theirs))
}
