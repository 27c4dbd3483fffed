use futures::{SinkExt, StreamExt};
use serde_json::Value;

use super::*;
use crate::{
    dev::{self, RelayHabits, RelayProduct},
    event::{Draft, kinds},
};

#[tokio::test]
async fn what_a_relay_forges_repeats_adds_or_oversizes_is_dropped() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = parse_url(&format!("ws://{}", listener.local_addr().unwrap())).unwrap();
    let [note, other] = [1, 7].map(|kind| json!(Draft::new(kind, "true").sign(&Keys::generate())));
    let huge = json!(Draft::new(1, "a".repeat(MAX_MESSAGE)).sign(&Keys::generate()));
    let mut forged = note.clone();
    forged["content"] = json!("false");
    tokio::spawn(async move {
        let mut socket =
            tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
        let request: Value =
            serde_json::from_slice(&socket.next().await.unwrap().unwrap().into_data()).unwrap();
        let events = [&huge, &forged, &other, &json!(7), &note, &note]
            .map(|event| json!(["EVENT", request[1], event]));
        for message in events.into_iter().chain([json!(["EOSE", request[1]])]) {
            socket.send(message.to_string().into()).await.unwrap();
        }
        socket.next().await
    });
    let events = Relays::new([url]).fetch(kinds([1])).await.unwrap();
    assert_eq!(events.iter().map(|event| event.content.as_str()).collect::<Vec<_>>(), ["true"]);
}

#[tokio::test]
async fn a_strangers_relay_may_not_be_on_loopback() {
    let relay = dev::Relay::start(0, Duration::ZERO).await.unwrap();
    let named = Relays::new([]).named_by_stranger([relay.url().as_str()], Reach::Public);
    assert!(named.fetch(kinds([1])).await.unwrap_err().to_string().contains("loopback or private"));
}

async fn relay_with(habits: RelayHabits) -> (dev::Relay, Relays) {
    let relay = dev::Relay::with_habits(0, habits).await.unwrap();
    let relays = Relays::new([relay.url().clone()]);
    (relay, relays)
}

fn note(kind: u16, size: usize) -> Event {
    Draft::new(kind, "a".repeat(size)).sign(&Keys::generate())
}

async fn arrives(subscription: &mut Subscription, event: &Event) {
    let next = tokio::time::timeout(Duration::from_secs(10), subscription.next()).await;
    assert_eq!(next.unwrap().id, event.id);
}

#[tokio::test]
async fn a_relay_that_requires_auth_is_read_and_written_or_its_refusal_names_the_key() {
    let member = Keys::generate();
    let habits = RelayHabits { member: Some(member.public_key()), ..RelayProduct::Auth.habits() };
    let (relay, stranger) = relay_with(habits).await;
    let [reader, writer] = [(); 2].map(|()| Relays::known_as([relay.url().clone()], &member));
    let (mut notes, events) =
        (reader.watch([kinds([1])]).await.unwrap(), [1, 2].map(|n| note(1, n)));
    tokio::try_join!(writer.publish(&events[0]), writer.publish(&events[1])).unwrap();
    for event in &events {
        arrives(&mut notes, event).await;
    }
    for refused in [stranger.publish(&note(1, 1)).await, stranger.fetch(kinds([1])).await.map(drop)]
    {
        assert!(refused.unwrap_err().to_string().contains("it refuses the key"));
    }
}

#[tokio::test]
async fn more_subscriptions_than_a_socket_may_have_all_get_their_events() {
    let stated = RelayHabits { states_limits: true, ..RelayProduct::NostrRsRelay.habits() };
    for habits in [RelayProduct::NostrRsRelay.habits(), stated] {
        let (relay, relays) = relay_with(habits).await;
        let watching = (0..70).map(|_| relays.watch([kinds([20_001])]));
        let (all, event) =
            (futures::future::try_join_all(watching).await.unwrap(), note(20_001, 1));
        relays.publish(&event).await.unwrap();
        for mut subscription in all {
            arrives(&mut subscription, &event).await;
        }
        assert_eq!(relay.refusals() == 0, habits.states_limits);
    }
}

#[tokio::test]
async fn an_oversized_event_fails_at_once_and_leaves_the_shared_socket_open() {
    let unstated = RelayHabits { states_limits: false, ..RelayProduct::Strfry.habits() };
    for (habits, size, words) in [
        (RelayProduct::Strfry.habits(), 70_000, "event too large"),
        (RelayProduct::Strfry.habits(), 150_000, "the relay's limit is 131072"),
        (unstated, 150_000, "it hung up on an event of 150"),
    ] {
        // With nothing kept, an event reaches only a socket that has stayed open.
        let (_relay, relays) = relay_with(RelayHabits { replay: Duration::ZERO, ..habits }).await;
        let (mut notes, small) = (relays.watch([kinds([20_001])]).await.unwrap(), note(20_001, 1));
        let refused = relays.publish(&note(20_002, size)).await.unwrap_err();
        assert!(matches!(&refused, Error::Request(why) if why.contains(words)), "{refused}");
        assert!(relays.keep_up());
        relays.publish(&small).await.unwrap();
        arrives(&mut notes, &small).await;
        assert_eq!(relays.room(usize::MAX).await, USUAL_ROOM);
    }
}

#[tokio::test]
async fn what_is_encrypted_within_the_room_fits_the_relay() {
    let keys = Keys::generate();
    for limit in [8_196, 16_384, 50_000, 131_072] {
        let habits = RelayHabits { message_bytes: limit, ..RelayProduct::Strfry.habits() };
        let (relay, relays) = relay_with(habits).await;
        let text = "a".repeat(relays.room(usize::MAX).await);
        let sealed = crate::event::seal(&keys, &keys.public_key(), &text).unwrap();
        let draft = Draft::new(20_001, sealed).answering(&note(1, 1));
        relays.publish(&draft.sign(&keys)).await.unwrap();
        assert!(relay.refusals() == 0 && text.len() > limit.min(USUAL_EVENT) / 2);
    }
}

#[tokio::test]
async fn an_event_waits_a_moment_for_its_listener_and_is_no_failure_without_one() {
    let ((relay, relays), event) =
        (relay_with(RelayProduct::Khatru.habits()).await, note(20_001, 1));
    let late = async {
        while relay.refusals() == 0 {
            tokio::task::yield_now().await;
        }
        arrives(&mut relays.subscribe([kinds([20_001])]).await, &event).await;
    };
    tokio::join!(relays.publish(&event), late).0.unwrap();
    relays.publish(&note(20_002, 1)).await.unwrap();
}

#[tokio::test]
async fn events_past_a_relays_rate_get_through_at_its_pace() {
    let (relay, relays) = relay_with(RelayProduct::RustNostr.habits()).await;
    let events: Vec<_> = (0..62).map(|size| note(1, size)).collect();
    futures::future::try_join_all(events.iter().map(|event| relays.publish(event))).await.unwrap();
    assert_eq!(relays.fetch(kinds([1])).await.unwrap().len(), 62);
    assert!((1..=3).contains(&relay.refusals()), "{}", relay.refusals());
}
