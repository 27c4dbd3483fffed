//! Ties each row of "Who can lose what" in docs/reference/trust.md to the tests that hold its bound.

use crate::support::ROOT;

/// How each row begins, and its tests.
const ROWS: &[(&str, &[&str])] = &[
    (
        "A provider takes vouchers",
        &[
            "flow::with_no_credit_the_advance_is_the_prompt_and_one_window_for_each_request",
            "flow::a_gateway_that_asks_for_more_than_it_has_sent_gets_no_more",
            "flow::a_402_without_figures_raises_no_advance_and_one_with_them_at_most_a_window",
            "flow::a_gateway_that_announces_no_flow_is_paid_by_its_limit_and_may_raise_its_default",
            "faults::a_greedy_provider_gets_no_more_than_the_voucher_says",
        ],
    ),
    (
        "A provider also withholds",
        &[
            "recovery::losses_in_a_row_stop_at_their_budget_and_go_on_after_five_minutes",
            "recovery::a_provider_that_denies_receipts_and_shows_them_later_gains_nothing",
        ],
    ),
    ("A provider overstates", &["forgery::inflated_token_counts_are_not_paid"]),
    (
        "A provider denies a cache discount",
        &[
            "engine_caches::a_dropped_stream_keeps_the_discount_for_what_it_repeats_of_the_last_minutes",
        ],
    ),
    (
        "An engine fails",
        &[
            "engine_failures::output_that_was_delivered_before_an_engine_gave_up_is_verified_and_paid",
        ],
    ),
    (
        "A customer's connection breaks",
        &[
            "recovery::a_broken_answer_costs_at_most_what_arrived_and_one_window",
            "recovery::a_dropped_stream_is_not_paid_far_beyond_what_arrived",
        ],
    ),
    (
        "A provider crashes",
        &[
            "recovery::a_response_that_the_callers_own_client_lost_is_paid_by_a_later_header",
            "chaos::one_gateway_on_sqlite_loses_nothing_behind_hostile_nodes",
        ],
    ),
    (
        "A device is never used again",
        &[
            "flow::with_no_credit_the_advance_is_the_prompt_and_one_window_for_each_request",
            "grants::a_grant_that_is_claimed_is_finished_and_its_advance_still_serves_its_device",
        ],
    ),
    (
        "A grant is renewed",
        &["grants::a_grant_renewed_in_mid_answer_signs_one_advance_twice_and_is_claimed_once"],
    ),
    (
        "A device key leaks",
        &[
            "grants::a_leaked_key_spends_only_its_cap_whatever_the_credit_and_the_advances_of_others",
            "grants::revoking_all_reaches_a_device_that_is_lost",
        ],
    ),
    (
        "A header leaks",
        &[
            "billing::a_header_works_once_even_when_sent_many_times_at_once",
            "faults::headers_and_grants_expire",
            "grants::a_header_of_the_managed_client_fits_no_other_body",
        ],
    ),
    (
        "A node drops",
        &[
            "transactions::a_refusal_or_silence_after_a_transaction_was_taken_doubles_nothing",
            "transactions::a_command_that_is_killed_and_repeated_deposits_once",
            "transactions::a_top_up_that_is_given_up_on_is_not_made_again_by_the_next_request",
        ],
    ),
    (
        "A fine-tuning provider delivers rubbish",
        &[
            "tuning::a_job_costs_its_quoted_price_and_any_device_of_the_wallet_can_decrypt_it",
            "tuning_refunds::a_lost_reply_makes_one_job_and_one_fee",
        ],
    ),
    (
        "A delivered model is never",
        &[
            "tuning_refunds::a_delivery_that_is_never_acknowledged_pays_only_the_share_listed_beforehand",
        ],
    ),
    (
        "A fine-tuning provider fails",
        &[
            "tuning_refunds::a_late_job_refunds_everything_with_or_without_its_provider",
            "tuning_refunds::a_secret_that_is_never_released_refunds_everything",
        ],
    ),
    (
        "A customer never pays",
        &[
            "grants::a_new_grant_does_not_shed_a_debt",
            "replicas::they_give_one_credit_between_them",
            "gas_loss::a_voucher_that_comes_too_late_to_be_claimed_buys_no_new_credit",
        ],
    ),
    (
        "A customer stops paying",
        &[
            "flow::a_late_payment_holds_the_stream_and_one_that_never_comes_ends_it",
            "flow::an_engine_that_never_streams_is_paid_in_steps_and_gives_nothing_away",
        ],
    ),
    (
        "A request fails or is dropped",
        &[
            "engine_failures::a_free_error_does_not_quote_the_answer",
            "engine_caches::neither_padding_nor_a_request_that_was_free_earns_a_discount",
        ],
    ),
    (
        "A customer leads the model",
        &[
            "engine_fields::a_bill_that_a_bound_cuts_is_counted_and_textless_output_ends_after_a_window",
            "engine_fields::tokens_that_cannot_be_billed_cannot_be_read_from_their_probabilities",
        ],
    ),
    (
        "A customer provokes claims",
        &[
            "gas_loss::hostile_customers_cost_at_most_their_credit_their_dust_and_one_claim_each",
            "zerog::fees_below_their_gas_are_settled_once_before_a_refund_and_not_again",
        ],
    ),
    (
        "A grant ends, or its money is retrieved",
        &[
            "gas_loss::hostile_customers_cost_at_most_their_credit_their_dust_and_one_claim_each",
            "gas_loss::a_rise_in_gas_gives_up_no_fee_and_costs_one_claim",
        ],
    ),
    (
        "A debtor pays as its refund unlocks",
        &["gas_loss::a_refund_that_outruns_a_claim_costs_its_gas_and_the_credit"],
    ),
    (
        "A relayer asks too much",
        &[
            "dollars/buying::a_fee_above_the_cap_is_never_signed_whether_it_is_quoted_or_asked_afterwards",
            "dollars/greed::the_fee_of_a_step_that_is_withheld_counts_in_the_days_limit_and_later_once",
            "dollars/buying::relay_fees_count_against_the_budget",
            "dollars/buying::a_step_whose_reply_is_lost_or_that_is_sent_late_moves_money_once",
        ],
    ),
    (
        "A provider says falsely",
        &["dollars/greed::a_provider_that_always_says_that_funds_are_short_gets_one_fee_an_hour"],
    ),
    (
        "A provider will not let a wallet",
        &[
            "dollars/leaving::cheap_relayers_that_sit_on_a_step_keep_nobody_in",
            "dollars/leaving::another_provider_gets_a_wallet_out_when_its_own_is_gone",
            "dollars/leaving::with_no_provider_left_the_message_names_the_way_that_takes_gas_and_it_works",
        ],
    ),
    (
        "The token's issuer",
        &["dollars/leaving::what_the_issuer_stops_is_named_costs_no_gas_and_holds_up_no_claim"],
    ),
    (
        "A wallet makes its relayed step fail",
        &[
            "dollars/relaying::a_step_that_would_fail_or_not_pay_its_gas_is_never_sent",
            "dollars/relaying::a_wallet_that_empties_itself_ahead_of_its_step_burns_gas_once_an_hour",
        ],
    ),
    (
        "A customer leaves with small fees",
        &["dollars/leaving::a_release_gives_up_only_the_rows_that_are_below_their_gas"],
    ),
    (
        "Fine-tuning jobs are cancelled",
        &[
            "tuning_gas::jobs_that_do_not_pay_for_their_gas_are_limited_for_each_user_and_day",
            "tuning_gas::an_order_that_failed_to_lock_holds_no_place_in_the_queue",
        ],
    ),
    (
        "A provider stays away",
        &[
            "gas_loss::a_provider_that_stays_away_loses_its_unclaimed_fees_and_no_gas",
            "faults::a_withdrawal_does_not_beat_the_claim_even_when_it_starts_while_the_provider_is_down",
        ],
    ),
    (
        "A provider loses its book",
        &["operator::a_new_book_does_not_serve_on_what_the_old_one_claimed"],
    ),
    (
        "A reorganisation",
        &[
            "following::a_deposit_that_is_undone_is_no_longer_served_on",
            "following::a_deposit_waits_for_its_confirmations_and_a_refund_does_not",
            "following::a_claim_that_is_undone_is_made_again",
        ],
    ),
    (
        "A provider's node drops logs",
        &[
            "gateway_nodes::no_fee_is_lost_to_a_refund_or_a_revocation_when_every_log_is_dropped",
            "gateway_nodes::no_fee_is_lost_to_a_refund_while_the_node_fails_at_logs_alone",
            "gateway_nodes::a_voucher_of_a_grant_whose_revocation_was_missed_pays_for_nothing",
            "gateway_nodes::a_load_balancer_with_a_node_that_lags_is_not_taken_for_a_reorganisation",
            "gateway_nodes::a_long_absence_costs_one_read_for_each_debtor_even_across_restarts",
        ],
    ),
    (
        "A provider's node hides",
        &["gas_loss::a_node_that_hides_a_refund_gets_no_more_served_than_the_sub_account_held"],
    ),
];

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

#[test]
fn each_row_of_who_can_lose_what_has_its_tests() {
    let page = read("docs/reference/trust.md");
    let section = page.split("\n## ").find(|part| part.starts_with("Who can lose what")).unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| "));
    let rows: Vec<&str> = rows.filter(|row| !row.starts_with("If |")).collect();
    for row in &rows {
        let entries = ROWS.iter().filter(|(start, _)| row.starts_with(start)).count();
        assert_eq!(entries, 1, "this row needs one entry in ROWS: {row}");
    }
    for (start, tests) in ROWS {
        assert!(rows.iter().any(|row| row.starts_with(start)), "no row begins with `{start}`");
        assert!(!tests.is_empty(), "`{start}` has no test");
        for (file, name) in tests.iter().map(|test| test.rsplit_once("::").unwrap()) {
            let file = if file == "chaos" { "chaos/mod" } else { file };
            let source = read(&format!("tests/scenarios/{file}.rs"));
            assert!(source.contains(&format!("]\nasync fn {name}()")), "no test {file}::{name}");
        }
    }
}
