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
    script!("address.js"),
    script!("api.js"),
    script!("caller.js"),
    script!("directory.js"),
    script!("dom.js"),
    script!("events.js"),
    script!("format.js"),
    script!("frame.js"),
    script!("graph.js"),
    script!("layout.js"),
    script!("map.js"),
    script!("page.js"),
    script!("parts.js"),
    script!("routes.js"),
    script!("sentences.js"),
    script!("forms/create.js"),
    script!("forms/drain.js"),
    script!("forms/embed.js"),
    script!("forms/fields.js"),
    script!("forms/form.js"),
    script!("forms/heading.js"),
    script!("forms/lan.js"),
    script!("forms/release.js"),
    script!("forms/resize.js"),
    script!("views/availability.js"),
    script!("views/failure.js"),
    script!("views/history.js"),
    script!("views/link.js"),
    script!("views/network.js"),
    script!("views/overview.js"),
    script!("views/paths.js"),
    script!("views/search.js"),
    script!("views/sites.js"),
    script!("views/tenant.js"),
    script!("views/traffic.js"),
];
