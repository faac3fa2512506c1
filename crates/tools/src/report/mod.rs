//! Results as a table for the terminal, or as one self-contained HTML page with plots.

pub mod html;
pub mod memory;
pub mod plot;
pub mod table;

/// Three significant digits, without an exponent.
pub fn number(value: f64) -> String {
    let decimals = if value == 0.0 || !value.is_finite() {
        0
    } else {
        (2 - value.abs().log10().floor() as i32).clamp(0, 6)
    };
    format!("{value:.*}", decimals as usize)
}

/// The processor and kernel that a figure was measured on.
pub fn machine() -> String {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let field = |key: &str| {
        let mut fields = cpuinfo.lines().filter_map(|line| line.split_once(':'));
        fields.find(|field| field.0.trim() == key).map(|field| field.1.trim())
    };
    // A virtual machine may give no more than the brand as its name.
    let numbers = field("cpu family").zip(field("model"));
    let numbers =
        numbers.map_or(String::new(), |(family, model)| format!(" (family {family}, model {model})"));
    let model = field("model name").unwrap_or("unknown");
    let cores = cpuinfo.lines().filter(|line| line.starts_with("processor")).count();
    format!("{model}{numbers}, {cores} cores, Linux {}", read("/proc/sys/kernel/osrelease").trim())
}

/// Quotes text that a shell would not take as it is.
pub fn shell_word(text: &str) -> String {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/:._-+@".contains(&byte));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
