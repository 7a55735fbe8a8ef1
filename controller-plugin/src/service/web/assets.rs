//! The files of the console, which are compiled into the controller.

macro_rules! script {
    ($path:literal) => {
        (concat!("/", $path), "text/javascript", include_str!(concat!("assets/", $path)))
    };
}

/// The address, the content type and the text of each file.
pub(super) const ASSETS: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/style.css", "text/css", include_str!("assets/style.css")),
    script!("graph.js"),
    script!("layout.js"),
    script!("map.js"),
    script!("page.js"),
];
