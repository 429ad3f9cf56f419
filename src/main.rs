//! The `iontwin` command. It lives in the library, so that the Python package can install it too.

fn main() -> std::process::ExitCode {
    iontwin::bindings::command(std::env::args_os()).into()
}
