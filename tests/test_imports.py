import graphlib

import grimp


def test_no_module_imports_its_importer():
    graph = grimp.build_graph("pacspress", "service", "workers", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) - {module} for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)
