"""Have numba optimise a kernel once, as a whole.

numba optimises each function twice and makes its machine code, and does all that again in every
caller. That is over half of a kernel's time to compile. Here a *part*, which only compiled code
calls, is left as it is, and the *whole* is optimised once. This uses numba's internals, so a
version that has not been tested compiles in the usual way.
"""

from typing import Any

import numba
from llvmlite import binding as llvm

AS_PART: dict[str, Any] = {"no_cfunc_wrapper": True}
AS_WHOLE: dict[str, Any] = {}

if (0, 65) <= numba.version_info.short <= (0, 68):
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class _Part(JITCodeLibrary):
        """It is only ever linked into other code, and so has no address."""

        def finalize(self) -> None:
            self._finalized = True

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _get_module_for_linking(self) -> Any:
            """With all that it calls, each linked once."""
            found = [self]
            for library in found:
                callees = library._linking_libraries if isinstance(library, _Part) else []
                found += [x for x in dict.fromkeys(callees) if x not in found]
            module = self._final_module.clone()
            # numba's own functions are dropped unless something already calls them.
            for library in sorted(found[1:], key=lambda x: not isinstance(x, _Part)):
                is_part = isinstance(library, _Part)
                own = library._final_module if is_part else library._get_module_for_linking()
                module.link_in(own, preserve=True)
            for function in module.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "linkonce_odr"
            return module

        def get_pointer_to_function(self, name: str) -> int:
            return 0

        @property
        def codegen(self) -> Any:
            return self

        def set_env(self, name: str, environment: Any) -> None:
            pass

    class _Whole(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            # Unrolled loops take twice as long to compile, and ours then run no faster.
            options.loop_vectorization, options.slp_vectorization = True, False
            options.loop_unrolling = options.loop_interleaving = False
            first, second = (llvm.create_pass_builder(self._codegen._tm, options) for _ in "12")
            # Counting references would keep loops from being vectorised.
            tidy, full = llvm.create_new_module_pass_manager(), second.getModulePassManager()
            tidy.add_sroa_pass()
            tidy.add_simplify_cfg_pass()
            tidy.add_instruction_combine_pass()
            for passes, builder in ((tidy, first), (full, second)):
                passes.add_refprune_pass()
                passes.run(self._final_module, builder)

    def _compiler(library: type) -> type:
        class IntoLibrary(Compiler):
            def define_pipelines(self) -> Any:
                state = self.state
                state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
                state.library.enable_object_caching()
                return super().define_pipelines()

        return IntoLibrary

    AS_PART["pipeline_class"], AS_WHOLE["pipeline_class"] = _compiler(_Part), _compiler(_Whole)
