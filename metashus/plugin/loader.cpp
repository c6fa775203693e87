// The library that LOAD names. It loads the action, if the engine has the PLUMED that it was built for.
//
// Under another build of PLUMED the action would fail to load with an undefined symbol. This library
// needs next to nothing of PLUMED, so it can name the cause. build.py writes settings.h.

#include "settings.h"

#include "config/Config.h"

#include <dlfcn.h>
#include <cstdio>
#include <cstdlib>

__attribute__((constructor)) static void loadAction() {
  const bool hasMpi = PLMD::config::getMakefile().find("-D__PLUMED_HAS_MPI") != std::string::npos;
  const std::string found = PLMD::config::getVersionLong() + (hasMpi ? " with MPI" : " without MPI");
  if (found == METASHUS_PLUMED && dlopen(METASHUS_ACTION, RTLD_NOW | RTLD_LOCAL)) return;
  std::fprintf(stderr,
               "\nMETASHUS: The library in LOAD was built for PLUMED %s, and cannot be loaded by the "
               "engine's PLUMED %s, in %s. %s\nRun 'metashus plugin --plumed PATH' with the engine's "
               "PLUMED, and give LOAD the file that it prints.\n",
               METASHUS_PLUMED, found.c_str(), PLMD::config::getPlumedRoot().c_str(),
               found == METASHUS_PLUMED ? dlerror() : "");
  std::fflush(nullptr);
  std::_Exit(1);
}
