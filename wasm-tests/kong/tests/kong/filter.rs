//! The built module, at each point where Kong's runtime differs from Envoy.

use std::io::Write;
use std::net::Shutdown;

use postern_kong_tests::{Kong, OnKong, on_each_host};
use postern_wasm_tests::ishare::{DataSpace, PROVIDER, reading, token};
use postern_wasm_tests::{
    Alg, Broker, Connection, Database, Gateway, Guarded, Host, Issuer, Key, Mock, Reply, Request, Server, config,
    examples, free_port, wait_until,
};
use serde_json::{Value, json};

on_each_host![
    the_raw_path_is_judged_and_a_token_leaves_the_query,
    a_checked_body_reaches_the_service_under_the_filters_label_alone,
    a_header_that_cannot_be_removed_or_listed_is_refused,
    a_body_that_the_filter_is_not_shown_never_passes,
    a_long_list_is_filtered_however_it_is_sent_and_a_bad_one_leaks_nothing,
    a_socket_whose_messages_need_judging_is_refused_with_the_reason,
    the_example_follows_keys_and_policies_and_outlives_their_servers,
    a_request_whose_call_fails_is_refused_and_not_resumed,
    no_call_and_no_body_follows_an_empty_response,
    stellio_records_an_owner_and_relays_the_management_api,
    a_look_up_keeps_an_ids_escapes,
];

pub const POLICY: &str = "
admin: { '/*': [CREATE_ANY, READ_ANY, UPDATE_ANY] }
driver:
  /v2/providers: [READ_OWN, CREATE_OWN]
  /v2/providers/:provider_id: [READ_OWN, UPDATE_OWN]
";

pub fn claims(role: &str) -> Value {
    json!({ "sub": "u1", "realm_access": { "roles": [role] }, "https://deephub.io/owned_resources": { "provider_ids": ["p1"] } })
}

/// A guarded hub, and the tokens of a driver and an admin.
pub fn hub(host: &OnKong, changes: Value) -> (Guarded<Kong>, String, String) {
    let issuer = Issuer::start();
    (
        Guarded::on(host, &config(&issuer, POLICY, changes)),
        issuer.token(claims("driver")),
        issuer.token(claims("admin")),
    )
}

fn the_raw_path_is_judged_and_a_token_leaves_the_query(host: &OnKong) {
    let (hub, driver, _) = hub(host, json!({ "token": { "query_parameter": "t" } }));
    for path in ["/v2/providers/p2/../p1", "/v2/providers%2Fp1", "/v2/providers/%ff", "/v2//providers/p1"] {
        hub.refuses(Request::get(path).bearer(&driver), 400);
    }
    hub.refuses(Request::get("/v2/providers/p1%3Fx").bearer(&driver), 403);
    assert_eq!(hub.passes(Request::get(format!("/v2/providers/p1?a=1&t={driver}"))).target, "/v2/providers/p1?a=1");
}

fn a_checked_body_reaches_the_service_under_the_filters_label_alone(host: &OnKong) {
    let (hub, driver, _) = hub(host, json!({}));
    let form = "application/x-www-form-urlencoded";
    let post = || {
        let post = Request::new("POST", "/v2/providers").bearer(&driver).header("Content-Type", form);
        post.body(r#"{"id":"p1","name":"&id=p2&"}"#)
    };
    assert_eq!(hub.passes(post()).headers.all("content-type"), ["application/json"]);
    hub.refuses(post().header("content-type", form), 400);
}

fn a_header_that_cannot_be_removed_or_listed_is_refused(host: &OnKong) {
    let (hub, driver, admin) = hub(host, json!({}));
    let get = || Request::get("/v2/zones").bearer(&admin);
    assert_eq!(hub.passes(get().header("odd", b"\xff")).header("x-postern-subject"), Some("u1"));
    hub.refuses(get().header("X-Postern-Subject", "root"), 400);
    hub.refuses(get().header("x_postern_subject", "root"), 400);
    for count in [94, 95, 200] {
        hub.refuses((0..count).fold(get(), |request, number| request.header(&format!("h{number}"), "x")), 400);
    }
    let list = || Request::get("/v2/providers").bearer(&driver).header("accept-encoding", "gzip");
    hub.refuses(list().header("Accept-Encoding", "gzip"), 400);
    hub.service.reply(Reply::json(200, &json!([])));
    let received = hub.passes(list().header("range", "bytes=0-"));
    assert_eq!(
        (received.header("accept-encoding"), received.header("range").unwrap_or_default()),
        (Some("identity"), "")
    );
}

fn a_body_that_the_filter_is_not_shown_never_passes(host: &OnKong) {
    let (hub, driver, _) = hub(&host.body_buffer(8 << 10), json!({}));
    let post = || Request::new("POST", "/v2/providers").bearer(&driver);
    hub.passes(post().json(&json!({ "id": "p1" })).chunked(3));
    hub.refuses(post().json(&json!({ "id": "p2" })).chunked(3), 403);
    hub.refuses(post().json(&json!({ "id": "p1", "pad": "x".repeat(50_000) })), 413);
    hub.refuses(post(), 403);
    // No body callback comes, so the request stays undecided. The real runtime then sends no response at all.
    let (empty, mut client) = (post().body("").chunked(1), Connection::open(hub.port()));
    client.wire.write_all(&[empty.head().as_slice(), b"0\r\n\r\n"].concat()).unwrap();
    // The one worker has dealt with that request once it has served a later one.
    hub.passes(post().json(&json!({ "id": "p1" })));
    _ = client.wire.stream().shutdown(Shutdown::Write);
    assert!(client.wire.read_head().map_or(true, |(status_line, _)| status_line.contains("500")));
    assert!(hub.service.seen(&empty).is_none());
}

fn a_long_list_is_filtered_however_it_is_sent_and_a_bad_one_leaks_nothing(host: &OnKong) {
    let (hub, driver, _) = hub(host, json!({}));
    let list: Value =
        (0..3000).map(|number| json!({ "id": format!("p{}", number % 3), "pad": "x".repeat(50) })).collect();
    let get = || hub.send(&Request::get("/v2/providers").bearer(&driver));
    for reply in [Reply::json(200, &list), Reply::json(200, &list).chunked(7000)] {
        hub.service.reply(reply.header("etag", "\"all\""));
        let response = get();
        let kept = response.json();
        assert!(
            kept.as_array().unwrap().len() == 1000
                && !response.text().contains("p2")
                && response.header("etag").is_none()
        );
    }
    let many_headers = (0..120).fold(Reply::json(200, &list), |reply, number| reply.header(&format!("h{number}"), "x"));
    for reply in [
        Reply::json(200, &list).header("content-encoding", "gzip"),
        Reply::json(200, &json!({ "all": list })),
        Reply::status(200),
        Reply::status(200).body(r#"["p1"] ["p2"]"#).chunked(7),
        Reply::status(200).body(r#"["p1","p2"#),
        many_headers,
    ] {
        hub.service.reply(reply);
        let response = get();
        let is_broken = !response.body.is_empty() && serde_json::from_slice::<Value>(&response.body).is_err();
        assert!(!response.text().contains("p2") && (response.status == 502 || is_broken), "{response:?}");
    }
}

fn a_socket_whose_messages_need_judging_is_refused_with_the_reason(host: &OnKong) {
    let (closing, driver, admin) = hub(host, json!({}));
    closing.refuses(Request::upgrade("/v2/ws/socket").bearer(&driver), 403);
    closing.logged(&["unenforceable", "shows a filter no frames"]);
    closing.refuses(Request::upgrade("/v2/ws/rpc").bearer(&admin), 403);
    let (lenient, _, admin) = hub(host, json!({ "sockets": { "on_expiry": "keep" } }));
    lenient.passes(Request::upgrade("/v2/ws/rpc").bearer(&admin));
}

fn the_example_follows_keys_and_policies_and_outlives_their_servers(host: &OnKong) {
    let declared = examples::yaml("kong/kong.yaml");
    let example = declared["services"][0]["filter_chains"][0]["filters"][0]["config"].as_str().unwrap();
    for (host, shares) in [(host.shared_zone(), "shared_memory: true"), (host.clone(), "")] {
        let (issuer, policies) = (Issuer::start(), Mock::replying(Reply::status(200).body(POLICY)));
        let text =
            example.replace("http://issuer:8081", &issuer.url()).replace("http://policies:8181", &policies.url(""));
        let text = text.replace("deephub-service", postern_wasm_tests::AUDIENCE).replace("shared_memory: true", shares);
        let serve = |service: &Mock| host.serve(&text.replace("http://hub:8082", &service.url("")), service.port());
        let hub = Guarded::behind(|service| serve(service).unwrap());
        let status = |token: &str| hub.send(&Request::get("/v2/providers/p2").bearer(token)).status;
        let driver = issuer.token(claims("driver"));
        wait_until("keys and a policy", || status(&driver) == 403);

        let next = Key::new(Alg::RS256, "k2");
        issuer.publish(&[&next]);
        let rotated = next.sign(&issuer.claims(claims("driver")));
        wait_until("the new key", || status(&rotated) == 403);
        hub.refuses(Request::get("/v2/providers/p1").bearer(&driver), 401);

        policies.reply(Reply::status(200).body("driver: { '/*': [READ_ANY] }"));
        wait_until("the new policy", || status(&rotated) == 200);
        policies.stop();
        issuer.server.stop();
        hub.logged(&["keeping the last good copy"]);
        assert_eq!(status(&rotated), 200);
    }
}

fn a_request_whose_call_fails_is_refused_and_not_resumed(host: &OnKong) {
    let issuer = Issuer::start();
    issuer.server.stop();
    let (hub, _, _) = hub(host, json!({ "issuers": [issuer.entry(json!({}))] }));
    hub.refuses(Request::get("/v2/zones").bearer(&issuer.token(claims("admin"))), 503);
}

fn no_call_and_no_body_follows_an_empty_response(host: &OnKong) {
    let space = DataSpace::start();
    let broker = Guarded::on(host, &space.config(json!({})));
    let read = |consumer| {
        Request::get("/ngsi-ld/v1/entities/urn:ngsi-ld:Order:1").bearer(&token(
            PROVIDER,
            "",
            json!({ "sub": consumer }),
        ))
    };
    space.registry.follow(json!({ "holds": reading(PROVIDER, "known") }));
    broker.passes(read("known"));
    // After a 401 the filter would ask for a new access token.
    space.registry.server.reply(Reply::status(401));
    let response = broker.send(&read("another"));
    assert_eq!((response.status, response.text().as_str()), (503, ""));
    assert_eq!(broker.service.received().len(), 1);
    broker.logged(&["cannot make a call after"]);
    broker.passes(read("known"));
}

fn stellio_records_an_owner_and_relays_the_management_api(host: &OnKong) {
    let (issuer, broker, database, port) =
        (Issuer::start(), Mock::replying(Reply::status(500)), Database::sqlite(), free_port());
    let entities = Broker::default();
    entities.serve_on(&broker);
    let settings = json!({ "policy": { "model": "stellio" }, "store": Server::settings(port), "stellio": { "broker_url": broker.url("") } });
    let config = config(&issuer, "{}", settings);
    let (server, gateway) = (Server::start(&config, &database, port), Guarded::on(host, &config));
    gateway.logged(&["a first copy has come"]);
    let token =
        |subject: &str| issuer.token(json!({ "sub": subject, "realm_access": { "roles": ["stellio-creator"] } }));
    let post = |path, body| Request::new("POST", format!("/ngsi-ld/v1/{path}")).bearer(&token("ann")).json(&body);
    let read = |subject| Request::get("/ngsi-ld/v1/entities/urn:e:1").bearer(&token(subject));
    entities.serve_on(&gateway.service);
    assert_eq!(gateway.send(&post("entities", json!({ "id": "urn:e:1", "type": "T" }))).status, 201);
    gateway.service.reply(Reply::status(200));
    gateway.passes(read("ann"));
    gateway.refuses(read("bob"), 403);
    let permission = json!({ "target": { "id": "urn:e:1" }, "assignee": "bob", "action": "read" });
    gateway.refuses(post("auth/permissions", permission), 201);
    gateway.passes(read("bob"));
    server.kill();
    gateway.refuses_body(post("entities", json!({ "id": "urn:e:2", "type": "T" })), 503);
}

fn a_look_up_keeps_an_ids_escapes(host: &OnKong) {
    let (issuer, broker, server) = (Issuer::start(), Broker::default(), Mock::replying(Reply::status(500)));
    broker.serve_on(&server);
    broker.hold(json!({ "id": "http://e/1?a", "type": "T" }));
    let policy = json!({ "permissions": [{ "target": { "types": "T" }, "assignee": "ann", "action": "read" }] });
    let settings = json!({ "policy": { "model": "stellio" }, "stellio": { "broker_url": server.url("") } });
    let (gateway, token) =
        (Guarded::on(host, &config(&issuer, &policy.to_string(), settings)), issuer.token(json!({ "sub": "ann" })));
    gateway.passes(Request::get("/ngsi-ld/v1/entities/http:%2F%2Fe%2F1%3Fa").bearer(&token));
    assert_eq!(
        gateway.send(&Request::get("/ngsi-ld/v1/entities?type=T%2CU").bearer(&token)).json()[0]["id"],
        "http://e/1?a"
    );
}
