from cidflow.readers.options import Options, ReadOptions


def test_the_typed_keywords_are_the_validated_options():
    assert set(ReadOptions.__annotations__) == set(Options.model_fields)
