//! Accounts that never overdraw: deposits commute, and transfers are ordered.
//!
//! Run it with `cargo run --example transfers`.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::TcpListener;
use std::time::Duration;

use larsm::{Builder, Config, Effects, Snapshot, Stamp, StateMachine, Turn};

type Account = u8;

#[derive(Default)]
struct Bank {
    /// No number of 32-bit amounts that a cluster could take in its life overflows these.
    balances: BTreeMap<Account, u128>,
}

enum Order {
    Deposit {
        to: Account,
        amount: u32,
    },
    /// `execute` fills in `was_paid`.
    Transfer {
        from: Account,
        to: Account,
        amount: u32,
        was_paid: bool,
    },
}

fn transfer(from: Account, to: Account, amount: u32) -> Order {
    Order::Transfer { from, to, amount, was_paid: false }
}

impl Bank {
    fn balance(&mut self, account: Account) -> &mut u128 {
        self.balances.entry(account).or_default()
    }
}

impl StateMachine for Bank {
    type Update = Order;
    type Query = Account;
    type Answer = u128;

    fn prepare(&self, order: &mut Order, effects: &mut Effects<'_>) {
        if let Order::Deposit { to, amount } = *order {
            effects.push(&[&[to][..], &amount.to_le_bytes()].concat());
        }
    }

    /// A deposit that a transfer did not see simply comes after it, so no fence is needed.
    fn apply(&mut self, effect: &[u8], _: Stamp) {
        if let [to, a, b, c, d] = *effect {
            *self.balance(to) += u128::from(u32::from_le_bytes([a, b, c, d]));
        }
    }

    fn is_ordered(&self, order: &Order) -> bool {
        matches!(order, Order::Transfer { .. })
    }

    fn encode(&self, order: &mut Order, command: &mut Vec<u8>) {
        if let Order::Transfer { from, to, amount, .. } = *order {
            command.extend([from, to]);
            command.extend(amount.to_le_bytes());
        }
    }

    /// Every replica makes this test on the same balances, so all pay or none does.
    fn execute(&mut self, command: &[u8], turn: &mut Turn<'_>, order: Option<&mut Order>) {
        let [from, to, a, b, c, d] = *command else { return };
        let amount = u128::from(u32::from_le_bytes([a, b, c, d]));
        let is_covered = self.query(&from) >= amount;
        if is_covered {
            *self.balance(from) -= amount;
            *self.balance(to) += amount;
            // With this, a replica whose balances have gone wrong finds out.
            for account in [from, to] {
                turn.record(&self.query(&account).to_le_bytes());
            }
        }
        if let Some(Order::Transfer { was_paid, .. }) = order {
            *was_paid = is_covered;
        }
    }

    fn query(&self, account: &Account) -> u128 {
        self.balances.get(account).copied().unwrap_or(0)
    }

    fn snapshot(&self) -> Snapshot {
        let balances = self.balances.clone().into_iter();
        Box::new(
            balances.map(|(account, balance)| [&[account][..], &balance.to_le_bytes()].concat()),
        )
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn Error + Send + Sync>> {
        let (&account, balance) = chunk.split_first().ok_or("a chunk is empty")?;
        *self.balance(account) = u128::from_le_bytes(balance.try_into()?);
        Ok(())
    }
}

fn random_order(random: u64) -> Order {
    let [kind, from, to, amount, ..] = random.to_le_bytes();
    let (from, to, amount) = (from % 3, to % 3, u32::from(amount % 10));
    if kind % 2 == 0 { Order::Deposit { to, amount } } else { transfer(from, to, amount) }
}

fn three_replicas_on_free_ports() -> Result<Config, Box<dyn Error>> {
    let mut text = String::from("cluster_name = 'bank'\ndurability = 'memory'\n");
    text += "request_timeout_ms = 10000\n";
    for (id, listener) in (1..).zip([(); 3].map(|()| TcpListener::bind("127.0.0.1:0"))) {
        text += &format!("[[replica]]\nid = {id}\npeer = '{}'\n", listener?.local_addr()?);
    }
    Ok(Config::parse(&text)?)
}

fn main() -> Result<(), Box<dyn Error>> {
    const PAYER: Account = 0;
    const PAYEE: Account = 1;

    larsm::testing::check_state_machine(Bank::default, random_order, |bank| {
        [0, 1, 2].map(|account| bank.query(&account))
    })?;

    let config = three_replicas_on_free_ports()?;
    let start = |id| Builder::new(config.clone(), id, Bank::default).start();
    let replicas = [start(1)?, start(2)?, start(3)?];
    for replica in &replicas {
        replica.wait_until_serving(Duration::from_secs(60))?;
    }

    // All the accounts are under one key, because nothing spans two shards.
    for (lost, up) in [None, Some(&replicas[0])].into_iter().zip([&replicas[..], &replicas[1..]]) {
        lost.map_or(Ok(()), larsm::Handle::stop)?;
        let before = up[0].query("bank", PAYEE).wait()?;
        up[0].update("bank", Order::Deposit { to: PAYER, amount: 100 }).wait()?;

        // Thirty transfers of 10 race for those 100, while the payee gets thirty deposits of 1.
        let mut racing = Vec::new();
        for replica in up.iter().cycle().take(30) {
            racing.push(replica.update("bank", transfer(PAYER, PAYEE, 10)));
            racing.push(replica.update("bank", Order::Deposit { to: PAYEE, amount: 1 }));
        }
        let mut paid = 0;
        for order in racing {
            paid += u32::from(matches!(order.wait()?, Order::Transfer { was_paid: true, .. }));
        }
        println!("with {} replicas, {paid} of 30 transfers were paid", up.len());
        assert_eq!(paid, 10);
        for replica in up {
            assert_eq!(replica.query("bank", PAYER).wait()?, 0);
            assert_eq!(replica.query("bank", PAYEE).wait()?, before + 130);
        }
    }
    Ok(())
}
