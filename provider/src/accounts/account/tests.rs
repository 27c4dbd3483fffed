use infertab_bindings::GrantState;
use infertab_protocol::{Signature, SignedGrant};
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const AT: Moment = Moment { now: 0, lock_time: 30 };
const CAP: u128 = 1_000_000_000;
/// At this price, a row costs 50,000 and a claim of one row 100,000.
const PRICE: Amount = Amount::from_units(1);
const ONE_CLAIM: u128 = 100_000;

fn units(units: u128) -> Amount {
    Amount::from_units(units)
}

fn payment(device: u8, total: u128) -> Payment {
    let (nobody, device) = (Address::ZERO, Address::with_last_byte(device));
    let message =
        Grant { user: nobody, provider: nobody, device, cap: units(CAP), expiry: 100, epoch: 0 };
    let grant = SignedGrant { message, signature: Some(Signature([0; 65].into())) };
    Payment { grant, total: units(total), terms: B256::ZERO, signature: Signature([0; 65].into()) }
}

fn account(balance: u128, totals: &[u128]) -> Account {
    let grants =
        (0..).zip(totals).map(|(device, total)| Line::new(payment(device, *total))).collect();
    Account { balance: units(balance), grants, ..Account::default() }
}

fn see_claimed(line: &mut Line, claimed: Amount) {
    let state = GrantState { claimed, ..GrantState::default() };
    line.observe(state, state, Mark::default());
}

fn id(device: u8) -> B256 {
    payment(device, 0).grant.message.id()
}

fn at(now: u64) -> Moment {
    Moment { now, ..AT }
}

/// An account whose grants each have one of these fees, signed and unclaimed.
fn owing(fees: &[u128]) -> Account {
    let mut account = account(CAP, fees);
    for (device, fee) in (0..).zip(fees) {
        account.bill(id(device), Amount::ZERO, units(*fee), AT);
    }
    account
}

/// Has the chain pay `rows`. Returns what they brought in, and their gas.
fn mine(account: &mut Account, rows: &[Row], price: Amount) -> (Amount, Amount) {
    for row in rows {
        account.balance -= row.amount;
        account.pending_refund = account.pending_refund.min(account.balance);
        let line = account.line(row.grant).unwrap();
        see_claimed(line, line.claimed + row.amount);
    }
    let (paid, gas) = amount_and_gas(rows);
    account.note_claim(paid, price * gas);
    (paid, price * gas)
}

fn reviewed(account: &mut Account, price: Amount, now: u64) -> Vec<u128> {
    let rows = account.review(price, at(now));
    mine(account, &rows, price);
    rows.iter().map(|row| row.amount.units()).collect()
}

#[test]
fn dust_waits_for_its_deadline_and_then_only_the_largest_is_claimed() {
    let mut account = owing(&[1, 3, 2, 500_000]);
    assert_eq!(reviewed(&mut account, PRICE, 99), [0; 0]);
    assert_eq!(reviewed(&mut account, PRICE, 100), [500_000]);
    assert_eq!(reviewed(&mut account, PRICE, 119), [0; 0]);
    assert_eq!(reviewed(&mut account, PRICE, 120), [3]);
    assert_eq!(reviewed(&mut account, PRICE, 121), [0; 0]);
    assert_eq!(reviewed(&mut account, Amount::ZERO, 129), [2, 1], "gas has fallen in time");
}

#[test]
fn a_waiting_account_is_looked_at_again_only_at_its_time_or_once_it_is_worth_its_gas() {
    let (mut account, at) = (owing(&[1]), Moment { now: 5, lock_time: 2400 });
    (account.pending_refund, account.unlocks_at) = (account.balance, 2400);
    account.bill(id(0), Amount::ZERO, units(ONE_CLAIM), at);
    account.grants[0].ends_at = 9999;
    assert_eq!(account.claim_by(at), Some(0));
    assert!(account.review(PRICE, at).is_empty());
    for (total, time) in [(ONE_CLAIM - 1, 100), (ONE_CLAIM, 0)] {
        account.take(id(0), &payment(0, total), at);
        assert_eq!(account.claim_by(at), Some(time));
    }
}

#[test]
fn no_row_is_sent_that_the_contract_would_skip() {
    let mut account = owing(&[10, 20, 30, 40, 50]);
    account.balance = units(35);
    account.grants[3].payment.grant.signature = None;
    account.grants[4].payment.grant.message.epoch = 1;
    let amounts: Vec<u128> = account.rows(AT).iter().map(|row| row.amount.units()).collect();
    assert_eq!(amounts, [30, 5]);
}

#[test]
fn a_voucher_that_cannot_be_claimed_sheds_no_debt() {
    for (balance, now) in [(1000, 120), (0, 0)] {
        let mut account = account(balance, &[0]);
        account.bill(id(0), Amount::ZERO, units(30), AT);
        account.take(id(0), &payment(0, 30), at(now));
        assert!(account.rows(at(now)).is_empty());
        assert_eq!(account.owed(at(130)), units(30));
    }
}

#[test]
fn live_grants_are_claimed_before_they_lock_their_user_out() {
    let mut account = owing(&[ONE_CLAIM]);
    account.grants = vec![account.grants[0].clone(); MOST_GRANTS / 2 - 1];
    assert_eq!(account.claim_by(AT), Some(100));
    account.grants.push(account.grants[0].clone());
    assert_eq!((account.claim_by(AT), account.review(PRICE, AT).len()), (Some(0), MOST_GRANTS / 2));
}

#[test]
fn a_finished_grant_cannot_be_used_past_the_limit_and_an_unfinished_one_can() {
    let mut account = owing(&[1]);
    account.grants = vec![account.grants[0].clone(); MOST_GRANTS - 1];
    account.grants.push(Line::new(payment(1, 0)));
    assert!(!account.is_full_without(id(1), AT));
    account.grants.push(account.grants[0].clone());
    assert!(account.is_full_without(id(1), AT) && !account.is_full_without(id(0), AT));
}

#[test]
fn a_grant_that_lacks_only_confirmations_counts_against_no_limit() {
    let mut account = owing(&[5]);
    assert_eq!(account.unfinished(AT), 1);
    let claimed = GrantState { claimed: units(5), ..GrantState::default() };
    account.grants[0].observe(claimed, GrantState::default(), Mark::default());
    assert_eq!((account.active(AT).len(), account.unfinished(AT)), (1, 0));
}

#[test]
fn an_abandoned_request_gives_its_grant_back_its_cap() {
    let mut account = account(CAP, &[CAP]);
    account.reserve(id(0), units(CAP), Amount::ZERO, AT).unwrap();
    account.release(None, units(CAP));
    assert_eq!(account.reserve(id(0), units(CAP), Amount::ZERO, AT), Ok(()));
}

#[test]
fn a_new_grant_does_not_shed_a_debt() {
    let mut account = account(1000, &[0, 0]);
    account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
    let refusal = account.reserve(id(1), units(25), units(50), AT);
    assert_eq!(refusal, Err(Shortfall::Vouchers { needed: units(5), owed: units(30) }));
}

#[test]
fn an_ended_grant_backs_no_new_request_and_is_claimed_at_once() {
    let mut account = account(1000, &[100]);
    account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
    assert_eq!(account.claim_by(AT), Some(100));
    assert!(account.reserve(id(0), units(1), Amount::ZERO, at(100)).is_err());
    assert_eq!(account.claim_by(at(130)), None);
}

#[test]
fn only_a_refund_that_reaches_into_the_fees_is_urgent() {
    let mut account = account(100, &[50]);
    account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
    account.pending_refund = units(70);
    assert_eq!(account.claim_by(AT), Some(100));
    account.pending_refund = units(71);
    assert_eq!(account.claim_by(AT), Some(0));
}

#[test]
fn a_total_claimed_under_a_lost_book_is_no_advance() {
    let mut account = account(1000, &[100]);
    see_claimed(&mut account.grants[0], units(90));
    assert!(account.reserve(id(0), units(11), Amount::ZERO, AT).is_err());
    assert!(account.reserve(id(0), units(10), Amount::ZERO, AT).is_ok());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// The bookkeeping above against the two inequalities, written out plainly.
    #[test]
    fn admission_is_the_two_inequalities(
        credit in 0..100u128,
        funded in 0..1500u128,
        steps in prop::collection::vec((0..4u8, 0..3usize, 0..120u128), 1..80),
    ) {
        let mut account = account(funded, &[0, 0, 0]);
        let (mut signed, mut billed, mut flying) = ([0; 3], 0, Vec::new());
        for (step, device, size) in steps {
            let id = payment(device as u8, 0).grant.message.id();
            match step {
                0 => {
                    let total = (signed[device] + size).saturating_sub(20);
                    signed[device] = signed[device].max(total);
                    account.take(id, &payment(device as u8, total), AT);
                }
                1 => {
                    let at_stake = billed + flying.iter().map(|(_, cost)| cost).sum::<u128>() + size;
                    let fits = at_stake <= signed.iter().sum::<u128>() + credit && at_stake <= funded;
                    prop_assert_eq!(account.reserve(id, units(size), units(credit), AT).is_ok(), fits);
                    flying.extend(fits.then_some((id, size)));
                }
                2 => if let Some((id, cost)) = flying.pop() {
                    billed += size.min(cost);
                    account.bill(id, units(cost), units(size.min(cost)), AT);
                },
                _ => {
                    account.allot_rest(AT);
                    for line in &mut account.grants {
                        prop_assert!(line.allotted <= line.payment.total);
                        account.balance -= line.allotted - line.claimed;
                        see_claimed(line, line.allotted);
                    }
                    prop_assert_eq!(funded - account.balance.units(), billed.min(signed.iter().sum()));
                }
            }
        }
    }

    #[test]
    fn no_grant_spends_past_its_cap_on_credit_or_on_the_advances_of_others(
        caps in prop::array::uniform3(0..400u128),
        steps in prop::collection::vec((0..3u8, 0..3usize, 0..120u128), 1..80),
    ) {
        let mut account = account(CAP, &[0, 0, 0, CAP / 2]);
        for (line, cap) in account.grants.iter_mut().zip(caps) {
            line.payment.grant.message.cap = units(cap);
        }
        let (mut spent, mut flying) = ([0; 3], Vec::<(usize, u128)>::new());
        for (step, device, size) in steps {
            // A request ends, is extended by any grant, or begins.
            let running = if step < 2 { flying.pop() } else { None };
            if let (0, Some((payer, cost))) = (step, running) {
                spent[payer] += size.min(cost);
                account.bill(id(payer as u8), units(cost), units(size.min(cost)), AT);
                continue;
            }
            let own: u128 = flying.iter().filter(|(payer, _)| *payer == device).map(|(_, cost)| cost).sum();
            let (payer, held) = running.map_or((None, 0), |(payer, held)| (Some(id(payer as u8)), held));
            let fits = spent[device] + own + held + size <= caps[device];
            let reserved = account.extend(payer, units(held), id(device as u8), units(size), units(CAP), AT);
            prop_assert_eq!(reserved.is_ok(), fits);
            flying.extend(if fits { Some((device, held + size)) } else { running });
        }
    }

    #[test]
    fn no_customer_makes_claims_lose_more_than_the_gas_of_one_and_no_live_fee_is_given_up(
        steps in prop::collection::vec((0..6u8, 0..8u8, 0..18u32), 1..120),
    ) {
        let (mut account, mut now) = (account(CAP, &[0; 8]), 0);
        account.grants.iter_mut().for_each(|line| line.ends_at = u64::MAX);
        let (mut earned, mut burnt) = (Amount::ZERO, Amount::ZERO);
        for (step, device, size) in steps {
            let (line, fee) = (account.line(id(device)).unwrap(), 1 << size);
            match step {
                0..3 if line.is_live(at(now)) => {
                    let total = line.payment.total.units() + fee;
                    account.bill(id(device), Amount::ZERO, units(fee), at(now));
                    account.take(id(device), &payment(device, total), at(now));
                }
                3 => line.ends_at = line.ends_at.min(now),
                4 => (account.pending_refund, account.unlocks_at) = (account.balance * (fee % 3 == 1).into(), now + 30),
                _ => now += u64::from(size),
            }
            // As in the gateway, the book says when to look.
            while account.claim_by(at(now)).is_some_and(|time| time <= now) {
                let rows = account.review(PRICE, at(now));
                let (paid, gas) = mine(&mut account, &rows, PRICE);
                (earned, burnt) = (earned + paid, burnt + gas);
            }
            prop_assert!(burnt <= earned + units(ONE_CLAIM));
            for line in account.claimable_lines(at(now)) {
                let at_risk = !line.is_live(at(now)) || !account.pending_refund.is_zero();
                prop_assert!(!at_risk || line.due() < units(ONE_CLAIM), "it is worth its gas");
            }
        }
        let rows = account.rows(at(now));
        mine(&mut account, &rows, Amount::ZERO);
        prop_assert!(account.claimable_lines(at(now)).all(|line| line.claimed == line.billed));
    }

    /// As in the book, each step has only the active grants and its own.
    #[test]
    fn forgetting_finished_grants_loses_no_fee_and_leaves_none_counted(
        credit in 0..100u128,
        steps in prop::collection::vec((0..4u8, 0..5u8, 0..120u128), 1..80),
    ) {
        let (mut account, mut flying) = (account(CAP, &[0; 5]), Vec::new());
        let mut finished = std::mem::take(&mut account.grants);
        let ending = [(2, 0, 60); 80].into_iter().chain([(3, 0, 0)]);
        for (step, device, size) in steps.into_iter().chain(ending) {
            account.grants.extend(finished.extract_if(.., |line| line.id == id(device)));
            match step {
                0 => {
                    let total = account.line(id(device)).unwrap().payment.total.units() + size;
                    account.take(id(device), &payment(device, total), AT);
                }
                1 => {
                    let reserved = account.reserve(id(device), units(size), units(credit), AT);
                    flying.extend(reserved.ok().map(|()| (id(device), size)));
                }
                2 => if let Some((grant, cost)) = flying.pop() {
                    account.bill(grant, units(cost), units(size.min(cost)), AT);
                },
                _ => {
                    let rows = account.rows(AT);
                    mine(&mut account, &rows, Amount::ZERO);
                }
            }
            let active = account.active(AT);
            finished.extend(account.grants.extract_if(.., |line| !active.contains(&line.id)));
            prop_assert!(account.owed(AT) <= units(credit));
        }
        prop_assert_eq!(account.grants.len(), 0);
    }
}
