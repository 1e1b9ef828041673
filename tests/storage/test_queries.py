import pytest

import stallwart as sw


def test_postgresqls_own_syntax_goes_with_parameters(postgres_server):
    expected = {
        ":p::int + :p": 10,
        ":text::float8::text": "0.5",
        "'7'::int % :p": 2,
        r":p\:\:text": "5",
        "$$it's :p$$": "it's :p",
        "$a$ $$ :q $a$": " $$ :q ",
        r"E'\' :p' || :text": "' :p0.50",
        r"'\' || :text": r"\0.50",
        "'%(p)s %s'": "%(p)s %s",
        "/* a /* :b */ :c */ :p::int": 5,
        "(ARRAY[1, 2, 3])[:2]": [1, 2],
    }
    with sw.connect(postgres_server.new_database()) as db:
        found = {text: db.sql(f"SELECT {text} AS x", {"p": 5, "text": "0.50"}).x[0] for text in expected}
    assert found == expected


def test_sqlites_own_syntax_goes_with_parameters(lite):
    found = lite.sql("SELECT :p AS `a :q`, '%(p)s ?' AS [b :q]", {"p": 5, "unused": 1})
    assert found.to_dict("records") == [{"a :q": 5, "b :q": "%(p)s ?"}]
    with pytest.raises(sw.InputError, match=r"CAST\(x AS int\)"):
        lite.sql("SELECT :p::int", {"p": 5})


def test_a_parameter_without_a_value_is_named(db):
    with pytest.raises(sw.InputError, match="uses :q, but"):
        db.sql("SELECT :p, :q", {"p": 5})
