//! Buying from a stand-in that has the habits of 0G's own provider, on 0G's real bytecode.

mod billing;
mod limits;
mod mishaps;
mod network;
mod sdk;
mod signatures;

use futures::FutureExt;
use network::Network;

/// The parts share one chain and one stand-in, and each has a wallet of its own.
#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_honest_provider_is_bought_from_and_none_is_dropped() {
    let network = &Network::start().await;
    let parts = [
        sdk::the_sdk_accepts_each_habit(network).boxed_local(),
        signatures::a_rewritten_request_is_marked_wherever_it_is_shown(network).boxed_local(),
        signatures::a_service_that_never_signs_gets_no_money_unasked(network).boxed_local(),
        signatures::what_lacks_a_signature_fails_and_only_a_false_one_drops(network).boxed_local(),
        billing::models_are_listed_with_their_own_prices_and_limits(network).boxed_local(),
        billing::the_journal_holds_what_is_settled(network).boxed_local(),
        limits::requests_keep_to_the_stated_rate(network).boxed_local(),
        limits::a_rate_that_another_process_has_used_is_waited_for(network).boxed_local(),
        limits::refusals_are_read_by_their_words_and_cost_nothing(network).boxed_local(),
        mishaps::a_stopped_chat_says_that_it_may_be_billed(network).boxed_local(),
        mishaps::a_new_key_drops_nobody_and_a_closed_port_costs_nothing(network).boxed_local(),
        mishaps::replayed_or_edited_answers_fail_and_drop_nobody(network).boxed_local(),
    ];
    futures::future::join_all(parts).await;
}
