//! Tests of the stand-in itself, which never load Postern. Small modules that misbehave must fail on it as they do on
//! Kong's runtime.

mod bodies;
mod calls;
mod probe;
mod requests;

use postern_kong_tests::{Kong, OnKong, on_each_host};
use postern_wasm_tests::{Guarded, Request, wait_until};

use self::probe::Act::{Call, Note, Trap};
use self::probe::Argument::{Id, IdOut, Long, Number, Out};
use self::probe::Callback::{Configure, RequestHeaders, Tick};
use self::probe::{Act, notes, on, property, reply, text};

on_each_host![
    importing_get_log_level_stops_the_load,
    functions_that_link_but_are_not_implemented_trap,
    a_root_has_the_id_0_and_no_request_properties,
    a_trap_brings_a_new_instance_that_is_configured_again,
    the_tick_period_is_set_once_and_by_a_root,
    a_resume_or_a_reply_from_a_tick_crashes_the_worker,
    shared_data_needs_a_zone_and_no_cas_only_creates,
    queues_trap,
    counters_are_only_incremented_and_gauges_only_recorded,
];

/// Asserts that a request traps the module, and gets 500.
#[track_caller]
fn assert_traps(kong: &Guarded<Kong>) {
    kong.refuses(Request::get("/"), 500);
    assert!(kong.has_trapped());
}

fn assert_crashes(kong: &Kong) {
    wait_until("the worker to crash", || kong.has_crashed());
}

fn tick_every(milliseconds: u32) -> Act {
    Call("set_tick_period_milliseconds", vec![Number(milliseconds)])
}

fn importing_get_log_level_stops_the_load(host: &OnKong) {
    assert!(on(Tick, [Note(0)]).loads(host));
    assert!(!on(Tick, [Call("get_log_level", vec![IdOut])]).loads(host));
    assert!(!on(Tick, [Call("get_something_new", vec![IdOut])]).loads(host));
}

fn functions_that_link_but_are_not_implemented_trap(host: &OnKong) {
    for (name, parameters) in [
        ("call_foreign_function", 6),
        ("close_stream", 1),
        ("done", 0),
        ("resolve_shared_queue", 5),
        ("grpc_call", 12),
        ("get_status", 3),
    ] {
        assert_traps(&on(RequestHeaders, [Call(name, vec![Number(0); parameters])]).start(host));
    }
}

fn a_root_has_the_id_0_and_no_request_properties(host: &OnKong) {
    let kong = on(Configure, [property("plugin_root_id"), property("ngx.nginx_version")]).start(host);
    assert_eq!(notes(&kong, 2), ["0 0", "10"]);
    assert!(!on(Configure, [property("plugin_name")]).loads(host));
}

#[test]
fn a_failure_or_a_trap_while_configuring_leaves_every_service_open() {
    // To `on_configure`, a returned 0 is a failure.
    for act in [Act::Return(0), Trap] {
        let module = on(Configure, [act]).on(RequestHeaders, [reply(&[]), Act::Pause]).module();
        for service in OnKong::stand_in().module(module).services(["{}", "{}"]) {
            service.passes(Request::get("/"));
        }
    }
}

fn a_trap_brings_a_new_instance_that_is_configured_again(host: &OnKong) {
    let kong = on(Configure, [Note(1)]).on(RequestHeaders, [Trap]).start(host);
    assert_traps(&kong);
    assert_traps(&kong);
    assert_eq!(notes(&kong, 2), ["2", "2"]);
}

fn the_tick_period_is_set_once_and_by_a_root(host: &OnKong) {
    notes(&on(Configure, [tick_every(10)]).on(Tick, [Note(0)]).start(host), 3);
    assert!(!on(Configure, [tick_every(10), tick_every(20)]).loads(host));
    assert_traps(&on(RequestHeaders, [tick_every(10)]).start(host));
}

fn a_resume_or_a_reply_from_a_tick_crashes_the_worker(host: &OnKong) {
    for act in [Call("continue_stream", vec![Number(0)]), reply(&[])] {
        let probe = on(Configure, [tick_every(1000)]).on(Tick, [Call("set_effective_context", vec![Number(1)]), act]);
        assert_crashes(&probe.start(host));
    }
}

fn shared_data_needs_a_zone_and_no_cas_only_creates(host: &OnKong) {
    let set = |value| Call("set_shared_data", vec![text("key"), text(value), Number(0)]);
    let get = Call("get_shared_data", vec![text("key"), Out, IdOut]);
    assert_traps(&on(RequestHeaders, [get.clone()]).start(host));
    assert_traps(&on(RequestHeaders, [set("one")]).start(host));
    let kong = on(Configure, [set("one"), set("two"), get.clone()]).start(&host.shared_zone());
    assert_eq!(notes(&kong, 3), ["0", "8", "0 one"]);
}

fn queues_trap(host: &OnKong) {
    assert_traps(&on(RequestHeaders, [Call("register_shared_queue", vec![text("q"), IdOut])]).start(host));
}

fn counters_are_only_incremented_and_gauges_only_recorded(host: &OnKong) {
    let (counter, gauge) = (0, 1);
    let probe = |kind, change| {
        on(
            RequestHeaders,
            [Call("define_metric", vec![Number(kind), text("m"), IdOut]), Call(change, vec![Id, Long(1)])],
        )
    };
    probe(counter, "increment_metric").start(host).passes(Request::get("/"));
    probe(gauge, "record_metric").start(host).passes(Request::get("/"));
    assert_traps(&probe(gauge, "increment_metric").start(host));
    assert_traps(&probe(counter, "record_metric").start(host));
}
