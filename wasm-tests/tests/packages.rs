//! What `make dist` writes, and both ways to install the command. `make test-packages` runs these.

use std::fs;
use std::path::Path;
use std::process::Command;

use postern_wasm_tests::{AUDIENCE, Envoy, Issuer, Mock, Reply, Request, repository, wait_until};
use serde_json::json;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs a shell script in `folder`, with `$REPOSITORY` set. Builds share the checkout's, which saves minutes.
#[track_caller]
fn shell(folder: &Path, script: &str) -> String {
    let target = std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(folder).env("REPOSITORY", repository()).env_remove("POSTERN_WASM");
    let output = command.env("CARGO_TARGET_DIR", repository().join(target)).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// With nothing but the program in `folder`.
fn assert_does_the_main_job(folder: &Path) {
    let (issuer, hub) = (Issuer::start(), Mock::replying(Reply::status(200)));
    fs::write(folder.join("permissions.yaml"), "reader:\n  /v2/zones: [READ_ANY]\n").unwrap();
    let flags = format!("--upstream {} --issuer {} --audience {AUDIENCE}", hub.url(""), issuer.url());
    shell(folder, &format!("bin/postern init --policy permissions.yaml --listen 127.0.0.1:0 --output gateway {flags}"));
    let envoy = Envoy::with_bootstrap(1, |_| fs::read_to_string(folder.join("gateway/envoy.yaml")).unwrap());
    let (port, token) = (envoy.ports()["gateway"], issuer.token(json!({ "realm_access": { "roles": ["reader"] } })));
    wait_until("the keys", || Request::get("/v2/zones").bearer(&token).send(port).status == 200);
    assert_eq!((Request::get("/v2/fences").bearer(&token).send(port).status, hub.count("/v2/fences")), (403, 0));
}

#[test]
#[ignore = "needs `make dist`"]
fn the_checksums_hold_and_the_image_has_the_module_as_its_one_layer() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(
        shell(&repository().join("dist"), "(sha256sum -c SHA256SUMS || shasum -a 256 -c SHA256SUMS)")
            .matches(": OK")
            .count(),
        5
    );
    let image = format!("--oci-layout \"$REPOSITORY/dist/postern.oci.tar:{VERSION}\"");
    let manifest: serde_json::Value =
        serde_json::from_str(&shell(folder.path(), &format!("oras manifest fetch {image}"))).unwrap();
    let [layer] = manifest["layers"].as_array().unwrap().as_slice() else { panic!("{manifest}") };
    assert_eq!(layer["mediaType"], "application/vnd.oci.image.layer.v1.tar+gzip");
    let blob = format!("--oci-layout \"$REPOSITORY/dist/postern.oci.tar@{}\"", layer["digest"].as_str().unwrap());
    assert_eq!(
        shell(folder.path(), &format!("oras blob fetch --output layer {blob} >&2; tar -xzf layer; tar -tzf layer")),
        "plugin.wasm\n"
    );
    let module = fs::read(folder.path().join("plugin.wasm")).unwrap();
    assert!(module == fs::read(repository().join("dist/postern.wasm")).unwrap() && module.len() < 6 << 20);
}

#[test]
#[ignore = "needs `make dist`"]
fn the_command_installs_from_its_package() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        r#"for crate in "$REPOSITORY"/dist/*.crate; do tar -xzf "$crate"; done
        cargo install --root . --path postern-cli-{VERSION} --config 'patch.crates-io.postern-engine.path="postern-engine-{VERSION}"'
        rm -r postern-*"#
    );
    shell(folder.path(), &script);
    assert_does_the_main_job(folder.path());
}

#[test]
#[ignore = "needs `make test-packages`, as it builds the module again"]
fn the_command_installs_from_git_and_carries_no_leftover_module() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"git clone --quiet "$REPOSITORY" source
        echo stale >source/crates/cli/postern.wasm
        git -C source add --force crates/cli/postern.wasm
        git -C source -c user.name=test -c user.email=test@example.org commit --quiet --message Leftover
        cargo install --locked --root . --git "file://$PWD/source" postern-cli
        rm -rf source"#;
    shell(folder.path(), script);
    assert_does_the_main_job(folder.path());
}
