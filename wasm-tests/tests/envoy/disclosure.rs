//! What a response may tell besides its items: in an error, to a caller who may only write, and through a cache.

use postern_wasm_tests::{Gateway, Issuer, Nginx, Reply, Request, config};
use serde_json::json;

use crate::fixtures::{POLICY, driver_of, hub, on_each_listener};

fn labelled(headers: &[(&str, &str)]) -> Reply {
    headers.iter().fold(Reply::json(200, &json!({ "id": "p1" })), |reply, (name, value)| reply.header(name, value))
}

#[test]
fn the_error_of_a_filtered_list_keeps_its_status_and_quotes_no_row() {
    let issuer = Issuer::start();
    let stellio = json!({ "policy": { "model": "stellio" } });
    let conflict = json!({
        "type": "conflict", "code": 409, "message": "try again", "title": "Conflict", "status": 409,
        "items": [{ "id": "secret" }], "detail": { "row": "secret" }, "row": "secret",
    });
    for (config, target, kept) in [
        (
            config(&issuer, POLICY, json!({})),
            "/v2/providers/summary",
            json!({ "type": "conflict", "code": 409, "message": "try again" }),
        ),
        (
            config(&issuer, "{}", stellio),
            "/ngsi-ld/v1/entities?type=T",
            json!({ "type": "conflict", "title": "Conflict", "status": 409 }),
        ),
    ] {
        on_each_listener(&config, |gateway| {
            let get = |reply: Reply| {
                gateway.service.reply(reply.header("x-row", "secret"));
                let response = gateway.send(&Request::get(target).bearer(&issuer.token(driver_of(&["p1"]))));
                assert!(response.whole && !format!("{response:?}").contains("secret"), "{response:?}");
                response
            };
            for reply in [Reply::json(409, &conflict), Reply::json(409, &conflict).chunked(7)] {
                let response = get(reply);
                assert_eq!((response.status, response.json()), (409, kept.clone()));
            }
            for (status, reply) in [
                (500, Reply::json(500, &json!({ "message": "secret", "title": "secret" }))),
                (500, Reply::status(500).body("secret ".repeat(400_000))),
                (404, Reply::status(404).header("content-type", "text/html").body("<p>secret</p>").chunked(3)),
            ] {
                let response = get(reply);
                let own = response.json();
                assert_eq!((response.status, own.get("code").or(own.get("status"))), (status, Some(&json!(status))));
                assert_eq!(response.header("content-type"), Some("application/json"));
            }
            let empty = get(Reply::status(500));
            assert_eq!((empty.status, empty.text().as_str()), (500, ""));
        });
    }
}

#[test]
fn a_sensor_that_may_only_write_learns_only_how_its_write_ended() {
    let issuer = Issuer::start();
    let triple = |value| json!({ "iss": issuer.inline()["issuer"], "type": "sub", "value": value });
    let entry = |who, reads| json!({ "Owner": triple("boss"), "Claim": triple(who), "Write": true, "Read": reads });
    let policy = json!({ "repositories": { "Plant": [entry("sensor", false), entry("analyst", true)] } });
    let series = json!({ "ID": 12, "Name": "secret", "Data": [{ "Value": "secret" }] });
    on_each_listener(&config(&issuer, &policy.to_string(), json!({ "policy": { "model": "webtsm" } })), |gateway| {
        let send = |who: &str, method: &str, reply: Reply| {
            gateway.service.reply(reply.header("location", "/timeseries/12").header("etag", "secret"));
            let request = Request::new(method, "/repositories/Plant/timeseries").header("if-match", "\"v1\"");
            let request = request.bearer(&issuer.token(json!({ "sub": who }))).json(&json!([1]));
            let response = gateway.send(&request);
            let received = gateway.service.seen(&request).unwrap();
            assert_eq!((&*received.body, received.header("if-match")), (&b"[1]"[..], Some("\"v1\"")));
            assert!(response.whole, "{response:?}");
            response
        };
        for (method, status, reply, body) in [
            ("PUT", 200, Reply::json(200, &series), "{}"),
            ("PUT", 200, Reply::json(200, &json!(vec![&series; 50_000])).chunked(60_000), "{}"),
            ("PUT", 204, Reply::status(204), ""),
            ("POST", 201, Reply::json(201, &series).chunked(5), r#"{"ID":12}"#),
        ] {
            let response = send("sensor", method, reply);
            assert_eq!((response.status, response.text().as_str()), (status, body));
            assert_eq!((response.header("location"), response.header("etag")), (Some("/timeseries/12"), None));
        }
        let refused = send("sensor", "PUT", Reply::json(409, &json!({ "detail": "it is secret" })));
        assert!(refused.status == 409 && !refused.text().contains("secret"), "{refused:?}");
        assert_eq!(send("analyst", "PUT", Reply::json(200, &series)).json(), series);
    });
}

#[test]
fn nginx_caches_what_a_guest_may_read_and_nothing_that_needed_a_token() {
    let (issuer, hub) = hub(json!({}));
    let nginx = Nginx::in_front_of(hub.port(), "proxy_cache all; proxy_cache_valid 200 1m;");
    let owner = issuer.token(driver_of(&["p1"]));
    let labels: [&[(&str, &str)]; 5] = [
        &[("cache-control", "public, max-age=60")],
        &[("cache-control", "max-age=60"), ("cache-control", "s-maxage=60")],
        &[("x-accel-expires", "60"), ("cache-control", "private")],
        &[("expires", "Thu, 01 Jan 2099 00:00:00 GMT")],
        &[],
    ];
    for (number, label) in labels.into_iter().enumerate() {
        hub.service.reply(labelled(label));
        let item = || Request::get(format!("/v2/providers/p1?n={number}"));
        assert_eq!(item().bearer(&owner).send(nginx.port).status, 200);
        let stranger = item();
        assert_eq!(stranger.send(nginx.port).status, 401, "{label:?}");
        assert!(hub.service.seen(&stranger).is_none());
    }
    // This shows that the cache is at work.
    hub.service.reply(labelled(labels[0]));
    assert_eq!(Request::get("/health").bearer(&owner).send(nginx.port).status, 200);
    let guest = Request::get("/health");
    assert_eq!(guest.send(nginx.port).header("cache-control"), Some("public, max-age=60"));
    assert!(hub.service.seen(&guest).is_none());
}

#[test]
fn a_response_that_needed_a_token_is_private() {
    let label = [("cache-control", "public, s-maxage=600, max-age=60"), ("cdn-cache-control", "max-age=600")];
    let issuer = Issuer::start();
    let owner = issuer.token(driver_of(&["p1"]));
    on_each_listener(&config(&issuer, POLICY, json!({})), |hub| {
        hub.service.reply(labelled(&label).header("etag", "\"v1\""));
        for request in [Request::get("/v2/providers/p1"), Request::upgrade("/v2/providers/p1")] {
            let response = hub.send(&request.bearer(&owner));
            assert_eq!(response.headers.all("cache-control"), ["private, max-age=60"], "{response:?}");
            assert_eq!((response.header("cdn-cache-control"), response.header("etag")), (None, Some("\"v1\"")));
        }
        for request in [Request::get("/health"), Request::get("/health").bearer(&owner)] {
            let response = hub.send(&request);
            assert_eq!(label.map(|(name, _)| (name, response.header(name).unwrap())), label);
        }
    });
}
