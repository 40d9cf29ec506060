//! What is decided about served and written documents, without and with declared types.

use super::{check, check_typed, filter};
use crate::document::Verdict::{No, Unknown, Yes};
use crate::document::testing::{document, path, types};
use crate::document::{Casts, Reading};

const SERVED: [Reading; 2] = [Reading::Served, Reading::Collated];
const EVE: Reading = Reading::Incoming(Casts::Python);
const MONGOOSE: Reading = Reading::Incoming(Casts::JavaScript);

#[test]
fn what_a_backend_may_have_kept_back_is_unknown() {
    let cases = [
        ("{a:'x'}", "{}", Unknown),
        ("{a:{$ne:'x'}}", "{}", Unknown),
        ("{a:null}", "{}", Unknown),
        ("{a:{$exists:false}}", "{}", Unknown),
        ("{a:{$size:0}}", "{}", Unknown),
        ("{'a.b':1}", "{a:{c:1}}", Unknown),
        ("{'a.b':1}", "{a:[{b:2},{}]}", Unknown),
        ("{a:{$elemMatch:{b:1,c:1}}}", "{a:[{b:1}]}", Unknown),
        ("{a:{b:1,c:1}}", "{a:{b:1}}", Unknown),
        ("{a:'x', b:1}", "{b:2}", No),
        ("{a:{$exists:true}}", "{a:null}", Yes),
    ];
    for reading in SERVED {
        check(reading, &cases);
        check_typed(reading, "a:string", &cases[..5]);
    }
}

#[test]
fn what_a_backend_may_have_printed_or_cast_is_unknown() {
    let cases = [
        ("{a:{$gt:1000}}", "{a:'5000'}"),
        ("{a:5}", "{a:'5.00'}"),
        ("{a:'5.0'}", "{a:'5'}"),
        ("{a:'5000'}", "{a:'5000'}"),
        ("{a:'7'}", "{a:7}"),
        ("{a:'yes'}", "{a:true}"),
        ("{a:true}", "{a:1}"),
        ("{a:{$lte:0.1}}", "{a:{$numberDecimal:'0.1'}}"),
        ("{a:9007199254740993}", "{a:9007199254740992}"),
        ("{a:ObjectId('ID')}", "{a:'ID'}"),
        ("{a:'CAPS'}", "{a:'ID'}"),
        ("{a:'ID'}", "{a:{_id:'ID',name:'x'}}"),
        ("{a:'ID'}", "{a:null}"),
        ("{a:{$gt:1}}", "{a:null}"),
        ("{a:null}", "{a:null}"),
        ("{a:'GUID1'}", "{a:'Ej5FZ+ibQtOkVkJmFBdAAA=='}"),
        ("{a:'{GUID1}'}", "{a:'GUID1'}"),
        ("{a:'abc'}", "{a:'YWJj'}"),
        ("{a:'abc'}", "{a:{type:'Buffer',data:[97,98,99]}}"),
        ("{a:ISODate('2020-01-02')}", "{a:'02/01/2020'}"),
        ("{a:'2020-01-02'}", "{a:'2020-01-02T00:00:00.000Z'}"),
        (
            "{a:{$gte:{$date:1500}}}",
            "{a:'Thu, 01 Jan 1970 00:00:01 GMT'}",
        ),
        ("{a:{$gt:'b'}}", "{a:'C'}"),
        ("{a:/^abc/}", "{a:'ID'}"),
        ("{a:{$mod:[2,0]}}", "{a:'4'}"),
        ("{a:{$type:'string'}}", "{a:'1.5'}"),
        ("{a:['x','y']}", "{a:'x'}"),
    ];
    for reading in SERVED {
        check(reading, &cases.map(|(query, text)| (query, text, Unknown)));
    }
}

#[test]
fn an_ordinary_served_document_gets_a_plain_answer() {
    let cases = [
        ("{a:'ann'}", "{a:'ann'}", Yes),
        ("{a:'ann'}", "{a:'bob'}", No),
        ("{a:'ann'}", "{a:['bob','ann']}", Yes),
        ("{a:'ann'}", "{a:null}", No),
        ("{a:'ID'}", "{a:'ID'}", Yes),
        ("{a:'GUID1'}", "{a:'GUID1'}", Yes),
        ("{a:'GUID1'}", "{a:'GUID2'}", No),
        (
            "{a:'108234567890123456789'}",
            "{a:'108234567890123456788'}",
            No,
        ),
        ("{a:'user1'}", "{a:'user10'}", No),
        ("{a:ObjectId('ID')}", "{a:'5bcdef012345678901234567'}", No),
        ("{a:{$gt:1000}}", "{a:{$numberDecimal:'5000.5'}}", Yes),
        ("{a:5}", "{a:'6.5'}", No),
        ("{a:9.5, b:true, c:{$ne:null}}", "{a:9.5, b:true, c:0}", Yes),
        (
            "{a:{$gt:ISODate('2020-01-02')}}",
            "{a:'2019-01-02T00:00:00.000Z'}",
            No,
        ),
        ("{a:/^SKU/, b:{$size:1}}", "{a:'SKU-1', b:[1]}", Yes),
    ];
    for reading in SERVED {
        check(reading, &cases);
    }
}

#[test]
fn what_a_collation_or_a_setter_could_equate_differs_only_by_bytes() {
    for (query, text) in [
        ("{a:'ann'}", "{a:'Ann'}"),
        ("{a:'ann'}", "{a:' a-nn'}"),
        ("{a:'ann'}", "{a:'ànn'}"),
        ("{a:'u-7'}", "{a:'u-007'}"),
        ("{a:'007'}", "{a:7}"),
        ("{a:'007'}", "{a:'7'}"),
    ] {
        for declared in ["", "a:string"] {
            check_typed(Reading::Served, declared, &[(query, text, No)]);
            check_typed(Reading::Collated, declared, &[(query, text, Unknown)]);
        }
    }
}

#[test]
fn a_declared_type_settles_a_served_value() {
    let declared = "n:decimal id:objectId ids:[objectId] at:date u:uuid s:string l.n:decimal";
    let cases = [
        ("{n:{$gt:1000}}", "{n:'5000'}", Yes),
        ("{n:{$gt:1000}}", "{n:'999.99'}", No),
        ("{'l.n':{$lt:2}}", "{l:[{n:'3'},{n:'1.5'}]}", Yes),
        ("{l:{$elemMatch:{n:3}}}", "{l:[{n:'3.0'}]}", Yes),
        ("{id:ObjectId('ID')}", "{id:'ID'}", Yes),
        ("{'ids.0':ObjectId('ID')}", "{ids:['ID']}", Yes),
        ("{id:{$type:'objectId'}}", "{id:'ID'}", Yes),
        ("{id:ObjectId('ID')}", "{id:{_id:'ID'}}", Unknown),
        ("{'id.name':'x'}", "{id:{name:'x'}}", Unknown),
        (
            "{at:{$gt:{$date:0}}}",
            "{at:'Thu, 01 Jan 1970 00:00:02 GMT'}",
            Yes,
        ),
        (
            "{at:{$gt:{$date:1500}}}",
            "{at:'Thu, 01 Jan 1970 00:00:01 GMT'}",
            Unknown,
        ),
        ("{u:{$uuid:'GUID1'}}", "{u:'GUID1'}", Yes),
        ("{s:'5e0'}", "{s:'5'}", No),
        ("{s:/^abc/}", "{s:'ID'}", Yes),
        ("{at:null}", "{at:null}", Yes),
    ];
    for reading in SERVED {
        check_typed(reading, declared, &cases);
    }
    check_typed(Reading::Rendered, declared, &cases[..7]);
    check_typed(Reading::Exact, declared, &[("{n:5}", "{n:'5'}", No)]);
}

#[test]
fn a_written_value_that_either_backend_could_store_as_another_is_unknown() {
    let cases = [
        ("{a:'9'}", "{a:' 9'}"),
        ("{a:'10'}", "{a:'1_0'}"),
        ("{a:'9'}", "{a:'٩'}"),
        ("{a:'true'}", "{a:'TRUE'}"),
        ("{a:'admin'}", "{a:' Admin\u{feff}'}"),
        ("{a:'ADMIN'}", "{a:'admın'}"),
        ("{a:/^admin$/}", "{a:'Admin'}"),
        ("{a:/.{3}/}", "{a:'a  '}"),
        ("{a:{$lt:'b'}}", "{a:'C'}"),
        ("{a:'GUID1'}", "{a:'{GUID1}-'}"),
        ("{a:{$gt:{$date:0}}}", "{a:'+002090001'}"),
        ("{a:{$lt:{$date:0}}}", "{a:'0030-01-01'}"),
        ("{a:{$lt:{$date:0}}}", "{a:'Tue, 01 Jan 0030 00:00:00 GMT'}"),
        ("{a:{$gt:{$date:0}}}", "{a:'2030-W01-1'}"),
        ("{a:{$gt:{$date:0}}}", "{a:'2030-01-01T00:00:00'}"),
        ("{a:null}", "{a:{}}"),
    ];
    for reading in [EVE, MONGOOSE] {
        check(reading, &cases.map(|(query, text)| (query, text, Unknown)));
    }
}

#[test]
fn each_backend_has_casts_of_its_own() {
    for (query, text, on_eve, on_mongoose) in [
        ("{a:9}", "{a:9.5}", Unknown, No),
        ("{a:{$gt:0}}", "{a:0.5}", Unknown, Yes),
        ("{a:{$lt:100}}", "{a:9.5}", Yes, Yes),
        ("{a:9.5}", "{a:9.5}", Yes, Yes),
        ("{a:null}", "{a:0}", Unknown, No),
        ("{a:null}", "{a:[]}", Unknown, No),
        ("{a:null}", "{a:{_id:null}}", No, Unknown),
        ("{a:'ID'}", "{a:['ID',{_id:'x'}]}", Yes, Unknown),
        ("{a:'ID'}", "{a:['ID',['x']]}", Yes, Unknown),
        ("{a:{$size:2}}", "{a:['ID',{_id:'x'}]}", Yes, Unknown),
        ("{a:ObjectId('ID')}", "{a:[{$oid:'ID'}]}", Yes, Unknown),
        ("{'a.b':true}", "{a:[{'0':'b','1':true}]}", No, Unknown),
        ("{'a.b':null}", "{a:[]}", No, Unknown),
        ("{a:'GUID1'}", "{a:['GUID2','GUID1']}", Yes, Unknown),
        ("{a:'GUID1'}", "{a:['GUID1','GUID2']}", Yes, Yes),
        (
            "{a:{$gt:{$date:0}}}",
            "{a:['1960-01-01 (','2030-01-01',')']}",
            Yes,
            Unknown,
        ),
        ("{a:/^[a-z]+$/}", "{a:'abc'}", Yes, Yes),
        ("{a:{$ne:'2030-01-01'}}", "{a:'2030-01-02'}", Yes, Yes),
        (
            "{a:{$gt:{$date:0}}}",
            "{a:'2030-01-01T10:00:00.5+01:00'}",
            Yes,
            Yes,
        ),
    ] {
        check(EVE, &[(query, text, on_eve)]);
        check(MONGOOSE, &[(query, text, on_mongoose)]);
    }
}

#[test]
fn a_written_value_is_checked_as_its_declared_type() {
    let declared = "i:int f:double d:decimal s:string b:bool u:[uuid] ids:[objectId] l:[string]";
    let cases = [
        ("{i:9}", "{i:'9'}", Yes),
        ("{i:9}", "{i:9.0}", Yes),
        ("{i:9}", "{i:'8'}", No),
        ("{i:{$lt:9.5}}", "{i:9}", Yes),
        ("{i:{$lt:100}}", "{i:9.5}", Unknown),
        ("{i:9}", "{i:'09'}", Unknown),
        ("{i:9}", "{i:[9]}", Unknown),
        ("{i:null}", "{i:0}", No),
        ("{i:null}", "{i:''}", Unknown),
        ("{i:{$type:'number', $mod:[3,0]}}", "{i:'9'}", Yes),
        ("{l:null}", "{l:[]}", No),
        ("{f:{$gt:9}}", "{f:9.5}", Yes),
        ("{d:{$lte:1000}}", "{d:'999.99'}", Yes),
        ("{d:{$lte:1000}}", "{d:'1000.01'}", No),
        ("{d:{$lte:1000}}", "{d:'1_0'}", Unknown),
        ("{d:{$numberDecimal:'0.1'}}", "{d:0.1}", Yes),
        ("{s:'admin'}", "{s:'Admin'}", No),
        ("{s:/^admin$/}", "{s:'Admin'}", No),
        ("{s:'7'}", "{s:7}", Unknown),
        ("{b:true}", "{b:'false'}", No),
        ("{b:true}", "{b:'yes'}", Unknown),
        ("{u:{$uuid:'GUID1'}}", "{u:['GUID2','GUID1']}", Yes),
        ("{l:'GUID1'}", "{l:['GUID2','GUID1']}", Yes),
        ("{ids:{$all:[ObjectId('ID')]}}", "{ids:['CAPS']}", Yes),
    ];
    for reading in [EVE, MONGOOSE] {
        check_typed(reading, declared, &cases);
    }
    let mixed = ("{ids:ObjectId('ID')}", "{ids:['ID',{_id:'x'}]}", Unknown);
    check_typed(MONGOOSE, declared, &[mixed]);
}

#[test]
fn the_undecided_field_is_one_that_matters() {
    let query = filter("{$or:[{a:1, b:1}, {c:1}], d:1}");
    let field = |text| query.undecided_field(&document(text), EVE, &types(""));
    assert_eq!(field("{a:'1', b:2, c:'1', d:1}"), Some(path("c")));
    assert_eq!(field("{a:'1', b:1, c:1, d:'1'}"), Some(path("d")));
    assert_eq!(field("{c:'1', d:2}"), None);
}
