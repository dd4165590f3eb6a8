import ast
from collections import Counter

from psatool.core.digest import PACKAGE


def test_one_name_means_one_class():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []
