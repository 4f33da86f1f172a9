from tests.support.product.services import pacspress
from workers.codecs.compiled import cache_folder


def test_after_compile_nothing_is_left_to_compile():
    pacspress("compile")
    assert pacspress("compile").stdout == f"All are compiled, in {cache_folder()}\n"
