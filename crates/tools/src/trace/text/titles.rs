//! The titles that columns and JSON fields have. Letter case and punctuation do not count.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::unquoted;
use crate::trace::record::Role;
use crate::trace::values;

/// This is the key, whatever else there is.
pub const CACHE_KEY: &str = "cachekey";
/// Views of one URL, with the most complete first.
pub const URLS: &str = "url requesturl fullurl urlfull urloriginal requesturi clientrequesturi csuri uri request \
    requestline httprequest httptarget requestpath csuristem uristem urlpath clientrequestpath path";
pub const KEYS: &str = "key objectid objid obj object objectkey objectname contentname interest interestname \
    hashedhostpathquery hashedpathquery hashedhostandpath hashedhostpath photoid anonymizedkey";
/// These may as well be a user's or a row's.
pub const DOUBTFUL_KEYS: &str =
    "name item itemid contentid videoid fileid filename file lbn lba blockid block id";
/// Of the object, however much of it was sent.
pub const WHOLE_SIZES: &str = "objectsize objsize objectbytes objectsizebytes filesize valuesize";
const SENT_SIZES: &str = "size bytes sizebytes sizeinbytes bodybytessent responsebodybytes responsebodysize \
    edgeresponsebodybytes downstreamcontentsize responsesize responsebytes bytessent sentbytes scbytes \
    edgeresponsebytes returnsize responsewritten bytesout bytestransferred transferredbytes length contentlength responsecontentlength sccontentlen";
/// These may as well be the size of the request.
pub const DOUBTFUL_SIZES: &str = "length contentlength";
/// A field below one of these is about something other than the request.
const OTHER_PARENTS: &str = "user client agent useragent referer referrer kubernetes resource labels log upstream \
    tls geo source service process cloud container origin trace error host event input ecs";
/// Of the nested fields that are known by their last names.
const MAX_DEPTH: usize = 8;

pub fn plain(title: &[u8]) -> String {
    String::from_utf8_lossy(title)
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// Most likely first.
fn lists(role: Role) -> &'static [&'static str] {
    match role {
        Role::Key => &[CACHE_KEY, URLS, KEYS, DOUBTFUL_KEYS],
        Role::Size => &[WHOLE_SIZES, SENT_SIZES],
        Role::Time => &[
            "timestamp time ts datetime timelocal timeiso8601 starttime startutc edgestarttimestamp optime \
            relativeunix clocktime realtime unixtime timems timeus date",
        ],
        Role::Date => &["date"],
        Role::Host => &[
            "xhostheader cshost requesthost clientrequesthost httphost authority vhost virtualhost urldomain \
            host servername domain",
        ],
        Role::Query => &["csuriquery uriquery urlquery querystring args query"],
        Role::Variant => &["imageformat fileoffset"],
        Role::SecondVariant => &["sizecategory"],
        Role::Method => {
            &["method requestmethod csmethod clientrequestmethod httpmethod verb op operation optype opname"]
        }
        Role::Status => {
            &["status statuscode scstatus responsecode responsestatus edgeresponsestatus downstreamstatus \
            httpstatus elbstatuscode code response"]
        }
        Role::Count => &["opcount"],
        Role::RangeStart => {
            &["rangestart scrangestart contentrange senthttpcontentrange httprange csrange range"]
        }
        Role::RangeEnd => &["rangeend scrangeend"],
    }
}

/// Each known title, with its roles and its rank for each.
static KNOWN: LazyLock<HashMap<&str, Vec<(Role, usize)>>> = LazyLock::new(|| {
    let mut known = HashMap::<_, Vec<_>>::new();
    for role in Role::ALL {
        for (rank, title) in lists(role).iter().flat_map(|list| list.split_ascii_whitespace()).enumerate() {
            known.entry(title).or_default().push((role, rank));
        }
    }
    known
});

/// The known title that this is for a role that `is_wanted`, and its rank. A nested field, such as `request.uri`,
/// also goes by the end of its path.
fn find(title: &str, is_wanted: impl Fn(Role) -> bool) -> Option<(usize, &'static str)> {
    let parts: Vec<String> = title.splitn(MAX_DEPTH, '.').map(|part| plain(part.as_bytes())).collect();
    (0..parts.len()).find_map(|skipped| {
        let (known, roles) = KNOWN.get_key_value(parts[skipped..].concat().as_str())?;
        let is_other = |role: Role, parent: &str| {
            is_among(OTHER_PARENTS, parent)
                || (role == Role::Size && matches!(parent, "request" | "req"))
                || (role == Role::Key && parent.ends_with("headers"))
        };
        let fits =
            |role: Role| is_wanted(role) && !parts[..skipped].iter().any(|parent| is_other(role, parent));
        roles.iter().find(|&&(role, _)| fits(role)).map(|&(_, rank)| (rank, *known))
    })
}

pub fn known(role: Role, title: &str) -> Option<(usize, &'static str)> {
    find(title, |other| other == role)
}

pub fn is_among(list: &str, title: &str) -> bool {
    list.split_ascii_whitespace().any(|other| other == title)
}

pub fn is_known(title: &str) -> bool {
    find(title, |_| true).is_some()
}

/// How many lines come before the first key of a list.
pub fn of_list(lines: &[&[u8]]) -> usize {
    let keys: Vec<&[u8]> = lines.iter().map(|line| unquoted(line)).collect();
    let is_title = |key: &[u8]| {
        !values::is_name(key)
            && !key.contains(&b'.')
            && known(Role::Key, &String::from_utf8_lossy(key)).is_some()
    };
    // Further down than the captions, such a word is a key itself.
    let captions = keys.iter().take(4).take_while(|key| key.contains(&b' ') && !is_title(key)).count();
    if keys.get(captions).is_some_and(|key| is_title(key)) {
        return captions + 1;
    }
    // Otherwise a title is a line unlike all those below it.
    let kinds: [fn(&[u8]) -> bool; 3] =
        [|key| values::decimal(key).is_some(), values::has_root, |key| !key.contains(&b' ')];
    let titles_for = |is_key: fn(&[u8]) -> bool| {
        let first = keys.iter().position(|key| is_key(key))?;
        (first <= 3 && keys.len() >= 2 * first && keys[first..].iter().take(40).all(|key| is_key(key)))
            .then_some(first)
    };
    kinds.into_iter().find_map(titles_for).unwrap_or(0)
}
