//! The environment and random bytes. proxy-wasm's ABI takes these functions from WASI, and the SDK does not wrap them.
#![allow(unsafe_code, reason = "the host writes only within the buffers that it is given, at their stated lengths")]

const SUCCESS: u32 = 0;

#[link(wasm_import_module = "wasi_snapshot_preview1")]
unsafe extern "C" {
    fn environ_sizes_get(count: *mut usize, bytes: *mut usize) -> u32;
    fn environ_get(starts: *mut *mut u8, text: *mut u8) -> u32;
    fn random_get(bytes: *mut u8, length: usize) -> u32;
}

pub fn environment(name: &str) -> Option<String> {
    let (mut count, mut bytes) = (0, 0);
    if unsafe { environ_sizes_get(&raw mut count, &raw mut bytes) } != SUCCESS || count == 0 {
        return None;
    }
    let (mut starts, mut text) = (vec![std::ptr::null_mut(); count], vec![0; bytes]);
    if unsafe { environ_get(starts.as_mut_ptr(), text.as_mut_ptr()) } != SUCCESS {
        return None;
    }
    let value =
        text.split(|byte| *byte == 0).find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
    String::from_utf8(value.to_vec()).ok().filter(|value| !value.is_empty())
}

pub fn fill_random(bytes: &mut [u8]) -> bool {
    bytes.is_empty() || unsafe { random_get(bytes.as_mut_ptr(), bytes.len()) } == SUCCESS
}
