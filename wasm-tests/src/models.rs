//! Runs each model's case file on any host, with the stand-ins that its cases ask for.

use std::rc::Rc;

use serde_json::{Value, json};

use crate::cases::{CaseFile, Report};
use crate::{Broker, Host, Issuer, Mock, Reply, merge};

pub fn deephub(host: &impl Host) -> Report {
    let issuer = Issuer::start();
    CaseFile::load("deephub", &issuer).run(host, &issuer)
}

pub fn orchestra(host: &impl Host) -> Report {
    let issuer = Issuer::start();
    issuer.describe(json!({ "userinfo_endpoint": issuer.server.url("/userinfo") }));
    CaseFile::load("orchestra", &issuer).run_with(host, &issuer, |case, config| {
        if let Some(userinfo) = case.extra.get("userinfo") {
            issuer.route("/userinfo", Reply::json(200, userinfo));
            config["issuers"][0]["userinfo"] = true.into();
        }
    })
}

pub fn webtsm(host: &impl Host) -> Report {
    let issuer = Issuer::start();
    CaseFile::load("webtsm", &issuer).run(host, &issuer)
}

/// `detours`: the filter may send an allowed request to `broker_url` in place of the service, as on Kong.
pub fn stellio(host: &impl Host, detours: bool) -> Report {
    let (issuer, broker, server) = (Issuer::start(), Broker::default(), Rc::new(Mock::replying(Reply::status(500))));
    let mut file = CaseFile::load("stellio", &issuer);
    file.extra["entities"].as_array().unwrap().iter().for_each(|entity| broker.hold(entity.clone()));
    file.stand_in = detours.then(|| server.clone());
    file.run_with(host, &issuer, |case, config: &mut Value| {
        let (broker, upstream) = (broker.clone(), case.reply());
        // A look-up carries none of the client's headers.
        server.handle(move |request| {
            request.header("x-test-id").map_or_else(|| broker.respond(request), |_| upstream.clone())
        });
        merge(config, json!({ "stellio": { "broker_url": server.url("") } }));
    })
}
