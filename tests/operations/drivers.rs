//! io_uring where the host allows it, and epoll where it does not.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use larsm::internals::runtime::host;
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, PATIENCE, Process};
use rlimit::Resource;

use crate::startup::assert_unfit;
use crate::support::*;

/// Makes one system call fail in this process, as a container's seccomp profile does.
fn block_system_call(number: libc::c_long, errno: i32) -> io::Result<()> {
    let step = |code: u32, k, skip| libc::sock_filter { code: code as u16, jt: 0, jf: skip, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, number as u32, 1),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` and `steps` outlive the call, which copies them.
    let failed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize) != 0
            || libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) != 0
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn blocking(number: libc::c_long, errno: i32) -> impl Fn(&mut Command) {
    move |command| {
        // SAFETY: between fork and exec the closure makes system calls and allocates nothing.
        unsafe { command.pre_exec(move || block_system_call(number, errno)) };
    }
}

fn with_memlock(hard: u64) -> impl Fn(&mut Command) {
    move |command| {
        // SAFETY: between fork and exec the closure makes one system call.
        unsafe { command.pre_exec(move || Resource::MEMLOCK.set(64 << 10, hard)) };
    }
}

/// Starts a lone replica, and checks that INFO, `larsm check` and the log tell the same story.
#[track_caller]
fn assert_runs_on(io: &str, adjust: impl Fn(&mut Command), driver: &str, reason: Option<&str>) {
    let cluster = Cluster::prepare(on_disk(spec(1, &format!("io = '{io}'")))).unwrap();
    let [mut check, mut serve] = ["check", "serve"].map(|it| for_first_replica(it, &cluster));
    [&mut check, &mut serve].into_iter().for_each(adjust);
    let (status, report) = run(&mut check);
    assert_eq!(status, 0, "{report}");
    let line = report.lines().find(|line| line.contains(" I/O ")).unwrap();
    assert_contains(line, &format!(" {driver}, "));

    let _replica = start_first_replica(serve, &cluster);
    assert_writes_and_reads(&mut cluster.client(1).unwrap());
    assert_eq!(info_field(&cluster, 1, "larsm_io"), driver);
    assert_eq!(cluster.log(1).matches("using epoll").count(), reason.iter().count());
    reason.iter().for_each(|reason| assert_contains(line, reason));
    reason.iter().for_each(|reason| assert_contains(&cluster.log(1), reason));
}

#[track_caller]
fn assert_falls_back_unless_forbidden(adjust: impl Fn(&mut Command), reason: &str) {
    assert_runs_on("auto", &adjust, "epoll", Some(reason));
    let demanding = Cluster::prepare(on_disk(spec(1, "io = 'io_uring'"))).unwrap();
    assert_unfit(&demanding, adjust, reason);
}

#[test]
fn epoll_is_used_on_request() {
    assert_runs_on("epoll", |_| {}, "epoll", None);
}

#[test]
fn io_uring_is_blocked() {
    for (number, errno, reason) in [
        (libc::SYS_io_uring_setup, libc::EPERM, "--security-opt seccomp="),
        (libc::SYS_io_uring_setup, libc::ENOSYS, "--security-opt seccomp="),
        (libc::SYS_io_uring_setup, libc::EINVAL, "Linux 6.1"),
        (libc::SYS_io_uring_enter, libc::EPERM, "--security-opt seccomp="),
        (libc::SYS_io_uring_register, libc::EPERM, "--security-opt seccomp="),
    ] {
        assert_falls_back_unless_forbidden(blocking(number, errno), reason);
    }
}

#[test]
fn memlock_is_too_low_unless_the_hard_limit_allows_more() {
    if let Err(cause) = host::require_io_uring() {
        return assert_runs_on("auto", |_| {}, "epoll", Some(&cause.to_string()));
    }
    assert_falls_back_unless_forbidden(with_memlock(64 << 10), "ulimit -l");
    assert_runs_on("auto", with_memlock(Resource::MEMLOCK.get().unwrap().1), "io_uring", None);
}

#[test]
fn a_durable_cluster_serves_where_io_uring_is_forbidden_and_its_files_open_anywhere() {
    let mut cluster = Cluster::prepare(on_disk(spec(3, ""))).unwrap();
    let confined = |id: u32| {
        let mut serve = larsm(&["serve", "--id", &id.to_string(), "--config"]);
        serve.arg(cluster.config_path(id)).arg("--data-dir").arg(cluster.data_dir(id));
        blocking(libc::SYS_io_uring_setup, libc::EPERM)(&mut serve);
        Process::spawn(serve, &cluster.log_path(id)).unwrap()
    };
    let replicas: Vec<_> = cluster.ids().map(confined).collect();
    eventually("they serve", || cluster.ids().all(|id| cluster.is_serving(id, PATIENCE)));
    assert_eq!(info_field(&cluster, 2, "larsm_io"), "epoll");
    // Enough for a snapshot.
    let (mut client, value) = (cluster.client(1).unwrap(), "v".repeat(MIB));
    for key in 0..40 {
        assert_eq!(client.call(&["SET", &format!("{{a}}{key}"), &value]).unwrap(), Reply::ok());
    }
    drop(replicas);

    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    cluster.wait_until_all_serving().unwrap();
    let mut client = cluster.client(3).unwrap();
    for key in 0..40 {
        assert!(client.call(&["GET", &format!("{{a}}{key}")]).unwrap() == Reply::bulk(&value));
    }
}
