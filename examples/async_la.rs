//! Seven participants run AsyncLA over UDP on loopback, while two of them are stopped.
//!
//! Run it with `cargo run --example async_la`. To try the other algorithm, change `Participant`.

use std::collections::BTreeSet;
use std::error::Error;
use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use larsm::one_shot::{Agreement, AsyncLa, Members};

type Words = BTreeSet<String>;
type Participant = AsyncLa<Words>;
type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

const INPUTS: [&str; 7] = ["ash", "beech", "cedar", "elm", "fir", "oak", "pine"];
/// The rest have a socket, and never read it.
const RUNNING: usize = 5;
const RESEND_AFTER: Duration = Duration::from_millis(50);
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

fn participate(
    me: usize,
    socket: &UdpSocket,
    addresses: &[SocketAddr],
    undecided: &AtomicUsize,
) -> Fallible<Words> {
    let input = Words::from([INPUTS[me].to_owned()]);
    let mut participant = Participant::new(Members::new(INPUTS.len())?, me, input)?;
    let (started, mut output, mut datagram) = (Instant::now(), None, [0; 2048]);
    socket.set_read_timeout(Some(RESEND_AFTER))?;

    // It goes on after its own decision, because the others need its answers.
    while undecided.load(SeqCst) > 0 && started.elapsed() < GIVE_UP_AFTER {
        while let Some((to, message)) = participant.poll_transmit() {
            socket.send_to(&serde_json::to_vec(&message)?, addresses[to])?;
        }
        match socket.recv_from(&mut datagram) {
            Ok((length, sender)) => {
                if let Some(from) = addresses.iter().position(|&known| known == sender) {
                    participant.handle(from, serde_json::from_slice(&datagram[..length])?)?;
                }
            }
            Err(error) if matches!(error.kind(), WouldBlock | TimedOut) => participant.resend(),
            Err(error) => return Err(error.into()),
        }
        if let (None, Some(words)) = (&output, participant.output()) {
            println!("{me} decided {words:?} in {} round trips", participant.round_trips());
            output = Some(words.clone());
            undecided.fetch_sub(1, SeqCst);
        }
    }
    Ok(output.ok_or("no decision in time")?)
}

fn main() -> Fallible<()> {
    let sockets = INPUTS.iter().map(|_| UdpSocket::bind("127.0.0.1:0"));
    let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
    let addresses = sockets.iter().map(UdpSocket::local_addr).collect::<Result<Vec<_>, _>>()?;
    let undecided = AtomicUsize::new(RUNNING);

    let outputs = std::thread::scope(|scope| {
        let (sockets, addresses, undecided) = (&sockets, &addresses, &undecided);
        let threads: [_; RUNNING] = std::array::from_fn(|me| {
            scope.spawn(move || {
                // The last one starts late, so the others may agree without its word.
                std::thread::sleep(if me == RUNNING - 1 { RESEND_AFTER } else { Duration::ZERO });
                participate(me, &sockets[me], addresses, undecided)
            })
        });
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Fallible<Vec<_>>>()
    })?;

    for (me, output) in outputs.iter().enumerate() {
        assert!(output.contains(INPUTS[me]), "{me} lost its own input");
        assert!(output.iter().all(|word| INPUTS[..RUNNING].contains(&word.as_str())));
        assert!(outputs.iter().all(|other| output.is_subset(other) || other.is_subset(output)));
    }
    println!("every output holds its own input, holds only inputs, and is comparable to the rest");
    Ok(())
}
