from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("koopnet", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    imports["koopnet"] = set()  # it names the others for type checkers, and imports them on first use
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
