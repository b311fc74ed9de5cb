use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use matchpoint_client::Keys;
use matchpoint_client::limits::TOKEN_LIFE;
use matchpoint_client::v1::access_change::{Account, Grant, Holding, Kind as Change};
use matchpoint_client::v1::{AccessChange, Empty, Permission, Range};
use matchpoint_engine::{Span, feed_garbage};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use super::login::Attempts;
use super::*;
use crate::error::{Error, Kind};
use crate::proto::Policy;

fn amend(policy: &mut Policy, mut change: Change, secret: &str) -> Result<(), Error> {
    check_change(&mut change)?;
    policy.amend(&Amendment { change: AccessChange { kind: Some(change) }, secret: secret.to_owned().into() })
}

fn account(name: &str) -> Account {
    Account { name: name.into(), password: None }
}

fn give(user: &str, role: &str) -> Change {
    Change::GrantRole(Holding { user: user.into(), role: role.into() })
}

fn grant(role: &str, keys: Range, (read, write): (bool, bool)) -> Change {
    Change::Grant(Grant { role: role.into(), permission: Some(Permission { keys: Some(keys), read, write }) })
}

/// `ada` has the empty roles `0`, `1` and `2`.
fn enabled() -> Policy {
    let mut policy = Policy::default();
    let roles =
        ["0", "1", "2"].into_iter().flat_map(|role| [Change::AddRole(role.into()), give("ada", role)]);
    let first = [
        Change::AddUser(account(ROOT)),
        give(ROOT, ROOT),
        Change::AddUser(account("ada")),
        Change::Enable(Empty {}),
    ];
    first.into_iter().chain(roles).for_each(|change| amend(&mut policy, change, "first").unwrap());
    policy
}

fn rules(policy: &Policy) -> Arc<Rules> {
    Rules::new(policy.clone(), 1).into()
}

fn token(policy: &Policy) -> String {
    rules(policy).issue_token("ada", UNIX_EPOCH, None).unwrap()
}

#[test]
fn a_range_is_allowed_just_if_each_of_its_keys_is() {
    // Every gap between two bounds holds one of these keys.
    let bounds: Vec<Vec<u8>> =
        [vec![]].into_iter().chain((0..5).flat_map(|byte| [vec![byte], vec![byte, 0]])).collect();
    let mut outcomes = [0; 2];
    for seed in 0..300 {
        let (rng, mut policy, mut granted) = (&mut StdRng::seed_from_u64(seed), enabled(), Vec::new());
        let span = |rng: &mut StdRng| {
            let first = rng.random_range(0..bounds.len());
            let end = bounds.get(rng.random_range(first.max(1) + 1..=bounds.len()));
            Span { start: bounds[first].clone().into(), end: end.cloned().map(Into::into) }
        };
        for role in 0..rng.random_range(1..8) {
            let (keys, database, modes) = (
                span(rng),
                ["", "other"][rng.random_range(0..2)],
                [(true, false), (false, true), (true, true)][rng.random_range(0..3)],
            );
            let role = format!("role {role}");
            let range = Range { database: database.into(), start: keys.start.clone(), end: keys.end.clone() };
            for change in [Change::AddRole(role.clone()), give("ada", &role), grant(&role, range, modes)] {
                amend(&mut policy, change, "").unwrap();
            }
            granted.extend((database.is_empty() && modes.0).then_some(keys));
        }
        let rights = rules(&policy).rights(&Caller::of_certificate(Some("ada".into()))).unwrap();
        for wanted in (0..30).map(|_| span(rng)) {
            let mut keys = bounds[1..].iter().filter(|key| wanted.contains(key));
            let expected = keys.all(|key| granted.iter().any(|span| span.contains(key)));
            assert_eq!(
                rights.allows(Mode::Read, "default", &wanted),
                expected,
                "seed {seed}: {wanted:?} in {granted:?}"
            );
            outcomes[usize::from(expected)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}

#[test]
fn a_token_outlasts_other_changes_and_ends_with_its_password_its_user_its_key_or_its_time() {
    let caller = Caller::default().with_token(token(&enabled()).as_bytes());
    let after = |changes: &[Change], age| {
        let mut policy = enabled();
        changes.iter().for_each(|change| amend(&mut policy, change.clone(), "second").unwrap());
        rules(&policy).rights_at(&caller, UNIX_EPOCH + age).map(drop).map_err(|error| error.kind())
    };
    let others =
        [Change::SetPassword(account(ROOT)), Change::DeleteRole("1".into()), Change::Enable(Empty {})];
    assert_eq!(after(&others, TOKEN_LIFE - Duration::from_secs(1)), Ok(()));
    assert_eq!(after(&[], TOKEN_LIFE), Err(Kind::BadToken));
    for changes in [
        &[Change::SetPassword(account("ada"))][..],
        &[Change::DeleteUser("ada".into())],
        &[Change::DeleteUser("ada".into()), Change::AddUser(account("ada"))],
        &[Change::Disable(Empty {}), Change::Enable(Empty {})],
    ] {
        assert_eq!(after(changes, Duration::ZERO), Err(Kind::BadToken), "{changes:?}");
    }
}

#[test]
fn no_garbled_token_is_taken() {
    let (rules, text) = (rules(&enabled()), token(&enabled()).into_bytes());
    let bytes = Token::bytes_of(&text).to_vec();
    let is_taken = |caller: Caller| {
        let is_taken = rules.rights(&caller).is_ok();
        assert_eq!(is_taken, caller.token.as_deref() == Some(&bytes));
        is_taken
    };
    feed_garbage!(&[text], |text| is_taken(Caller::default().with_token(text)));
    feed_garbage!(std::slice::from_ref(&bytes), |bytes| is_taken(Caller {
        token: Some(bytes.to_vec().into()),
        ..Caller::default()
    }));
}

#[test]
fn the_policy_has_a_limit_and_can_always_shrink() {
    let (mut policy, long) = (enabled(), |number: u8| Keys::one([number; 8000]).of(""));
    let refused = (0..100).find(|&number| {
        amend(&mut policy.clone(), grant("0", long(number), (true, true)), "")
            .and_then(|()| amend(&mut policy, grant("0", long(number), (true, true)), ""))
            .is_err()
    });
    assert_eq!(refused, Some(65));
    amend(&mut policy, Change::DeleteRole("0".into()), "").unwrap();
}

#[test]
fn failures_slow_their_source_and_do_not_lock_the_user_out_elsewhere() {
    let (attempts, start, source) =
        (Attempts::default(), Instant::now(), |last: u8| Some(IpAddr::from([10, 0, 0, last])));
    let guess = |source, user: &str, ms| {
        let now = start + Duration::from_millis(ms);
        attempts.allow(source, user, now).map(|()| attempts.note_failure(source, user, now)).is_ok()
    };
    let hour = 3_600_000;
    assert_eq!((0..hour).step_by(100).filter(|&ms| guess(source(1), "ada", ms)).count(), 4 + 720);
    assert!(guess(source(2), "ada", hour) && guess(source(1), "bob", hour));
    assert_eq!((0..200).filter(|user| guess(source(3), &user.to_string(), 2 * hour)).count(), 100);
    assert_eq!((0..200).filter(|&last| guess(source(last), "eve", 3 * hour)).count(), 100);
}
