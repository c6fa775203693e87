// The PLUMED action METASHUS. It interpolates tables of the bias, and gathers the values of its
// arguments at the steps that a Python helper process asks for. The methods, the meaning of the
// keywords and the run's folder are all in that process. messages.py describes what the two exchange.
//
// build.py writes settings.h, and compiles this file twice: as the action, and with METASHUS_LOADER
// as the library that LOAD names. Under another build of PLUMED the action would fail to load with
// an undefined symbol. The loader needs next to nothing of PLUMED, so it can name the cause.

#include "settings.h"

#ifdef METASHUS_LOADER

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

#else

#include "bias/Bias.h"
#include "config/version.h"
#include "core/ActionAtomistic.h"
#include "core/ActionRegister.h"
#include "core/ActionSet.h"
#include "core/PlumedMain.h"
#include "tools/Communicator.h"
#if PLUMED_VERSION_MINOR < 10
#include "core/Atoms.h"
#endif

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include <algorithm>
#include <cerrno>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <iostream>
#include <set>
#include <sstream>

extern char** environ;

namespace PLMD {
namespace {

using Numbers = std::vector<double>;

// An answer without numbers is an error, and its text says why.
struct Message {
  std::string text;
  Numbers numbers;
};

// The helper process. It ends when its socket is closed, also if the engine is killed.
class Helper {
  pid_t pid = 0;
  int channel = -1;

  bool transfer(bool sending, const void* data, size_t bytes) {
    char* place = static_cast<char*>(const_cast<void*>(data));
    while (bytes) {
      const ssize_t done = sending ? send(channel, place, bytes, MSG_NOSIGNAL) : read(channel, place, bytes);
      if (done < 0 && errno == EINTR) continue;
      if (done <= 0) return false;
      place += done;
      bytes -= done;
    }
    return true;
  }

 public:
  ~Helper() { stop(); }

  void start() {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) return;
    for (int end : ends) fcntl(end, F_SETFD, FD_CLOEXEC);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDIN_FILENO);
    const char* words[] = {"/bin/sh", "-c", METASHUS_HELPER, nullptr};
    if (posix_spawn(&pid, words[0], &actions, nullptr, const_cast<char**>(words), environ)) pid = 0;
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    channel = ends[0];
  }

  // Wait for the process to end, and say how it did.
  std::string stop() {
    if (channel >= 0) close(channel);
    channel = -1;
    if (!pid) return "could not be started";
    int status = 0;
    while (waitpid(pid, &status, 0) < 0 && errno == EINTR) {}
    pid = 0;
    if (WIFSIGNALED(status)) return "was killed by signal " + std::to_string(WTERMSIG(status));
    return "ended with status " + std::to_string(WEXITSTATUS(status));
  }

  // A failure to send shows when the next answer is read.
  void tell(const std::string& text, const Numbers& numbers) {
    std::uint64_t sizes[] = {text.size(), numbers.size()};
    std::string request(reinterpret_cast<const char*>(sizes), sizeof sizes);
    request.append(text).append(reinterpret_cast<const char*>(numbers.data()), 8 * numbers.size());
    transfer(true, request.data(), request.size());
  }

  void ask(const std::string& text, const Numbers& numbers, Message& answer) {
    tell(text, numbers);
    // Most answers come within a millisecond. After a sleep, the engine's next steps would be slow.
    pollfd answered{channel, POLLIN, 0};
    for (int tries = 0; tries < 2000 && poll(&answered, 1, 0) == 0; ++tries) sched_yield();
    std::uint64_t sizes[2];
    if (transfer(false, sizes, sizeof sizes)) {
      answer.text.resize(sizes[0]);
      answer.numbers.resize(sizes[1]);
      if (transfer(false, answer.text.data(), sizes[0]) && transfer(false, answer.numbers.data(), 8 * sizes[1])) return;
    }
    answer.numbers.clear();
    answer.text = "The helper process of metashus " + stop() + ". Its own message, if any, is in the "
                  "engine's error output. The last checkpoint is intact, so restart the engine. If that "
                  "Python was moved or removed, run 'metashus plugin' again.";
  }
};

// Takes one number or one list after another from a message. A list starts with its length.
struct Reader {
  const double* next;
  double number() { return *next++; }
  void list(Numbers& out) {
    const size_t length = number();
    out.assign(next, next + length);
    next += length;
  }
};

// One axis of a table. A value between knots i and i + 1 reads the entries at `offsets` i and up.
struct Axis {
  unsigned argument;
  double low, high, period;
  Numbers knots, offsets;
};

// A table over up to three arguments. It is read from `order` points along each axis: one for a
// bias that is constant on strata, two for a line, and four for the cubic of Catmull and Rom.
struct Table {
  unsigned order;
  std::vector<Axis> axes;
  double energy, slopes[3];

  void evaluate(const double* arguments, const Numbers& entries) {
    double weights[3][4] = {{1}, {1}, {1}}, rates[3][4] = {};
    size_t offsets[3][4] = {};
    unsigned counts[] = {1, 1, 1};
    for (unsigned k = 0; k < axes.size(); ++k) {
      const Axis& axis = axes[k];
      double x = arguments[axis.argument];
      if (axis.period) x -= axis.period * std::floor((x - axis.low) / axis.period);
      x = std::min(std::max(x, axis.low), axis.high);
      const auto above = std::upper_bound(axis.knots.begin() + 1, axis.knots.end() - 1, x);
      const double scale = 1 / (above[0] - above[-1]), t = (x - above[-1]) * scale, s = 1 - t;
      const double line[2][4] = {{s, t}, {-1, 1}}, constant[2][4] = {{1}};
      const double cubic[2][4] = {
          {-0.5 * t * s * s, s * (1 + t * (1 - 1.5 * t)), t * (1 + s * (1 - 1.5 * s)), -0.5 * s * t * t},
          {s * (1.5 * t - 0.5), t * (4.5 * t - 5), s * (5 - 4.5 * s), t * (0.5 - 1.5 * s)}};
      const auto chosen = order == 4 ? cubic : order == 2 ? line : constant;
      counts[k] = order;
      for (unsigned i = 0; i < order; ++i) {
        weights[k][i] = chosen[0][i];
        rates[k][i] = chosen[1][i] * scale;
        offsets[k][i] = axis.offsets[above - axis.knots.begin() - 1 + i];
      }
    }
    energy = slopes[0] = slopes[1] = slopes[2] = 0;
    for (unsigned a = 0; a < counts[0]; ++a)
      for (unsigned b = 0; b < counts[1]; ++b)
        for (unsigned c = 0; c < counts[2]; ++c) {
          const double entry = entries[offsets[0][a] + offsets[1][b] + offsets[2][c]];
          energy += entry * weights[0][a] * weights[1][b] * weights[2][c];
          slopes[0] += entry * rates[0][a] * weights[1][b] * weights[2][c];
          slopes[1] += entry * weights[0][a] * rates[1][b] * weights[2][c];
          slopes[2] += entry * weights[0][a] * weights[1][b] * rates[2][c];
        }
  }
};

}  // namespace

class Metashus : public bias::Bias {
  Helper helper;
  Message answer;
  std::vector<Value*> recorded;  // the arguments, and then the monitors
  Dependencies withoutMonitors, withMonitors;
  long long frameInterval = 1;
  std::vector<Table> tables;
  Numbers entries;  // of all tables
  Numbers walls;  // for each argument: the force constant, and the two bounds
  double kT = 0, latestOffset = 0;
  Value *reweighting = nullptr, *offset = nullptr;
  // A row is a step and the recorded values. `stops` are the steps whose rows the helper wants.
  Numbers row, lastRow, rows, stops, forces;
  size_t nextStop = 0, earlyStops = 0;
  bool hasEnded = false;

  std::string describeInput();
  std::string describeOtherActions();
  void ask(const std::string& request, const Numbers& numbers);
  void exchange(const std::string& request, const Numbers& numbers);
  [[noreturn]] void fail(const std::string& cause);
  void gatherLastRow();

 public:
  static void registerKeywords(Keywords& keys);
  explicit Metashus(const ActionOptions& given);
  ~Metashus() override;
  void prepare() override;
  void calculate() override;
  void update() override;
  void runFinalJobs() override;
};

PLUMED_REGISTER_ACTION(Metashus, "METASHUS")

void Metashus::registerKeywords(Keywords& keys) {
  Bias::registerKeywords(keys);
  if (!keys.exists("ARG")) keys.use("ARG");
  keys.use("RESTART");
  keys.add("optional", "MONITOR", "further values to record in each frame");
  for (const char* key : {METASHUS_KEYWORDS}) keys.add("optional", key, "see the manual of metashus");
  for (const char* key : {METASHUS_FLAGS}) keys.addFlag(key, false, "see the manual of metashus");
  keys.addOutputComponent("rbias", "default", "the bias without its walls, minus c(t)");
  keys.addOutputComponent("rct", "default", "the reweighting factor c(t)");
}

// Return the keywords, the recorded values and what PLUMED knows, as lines of words between tabs.
std::string Metashus::describeInput() {
  std::ostringstream text;
  text.precision(17);
  for (const char* key : {METASHUS_KEYWORDS}) {
    std::string value;
    parse(key, value);
    if (!value.empty()) text << "\nkeyword\t" << key << '\t' << value;
  }
  for (const char* key : {METASHUS_FLAGS}) {
    bool isSet = false;
    parseFlag(key, isSet);
    if (isSet) text << "\nkeyword\t" << key << '\t';
  }
#if PLUMED_VERSION_MINOR < 10
  Atoms& atoms = plumed.getAtoms();
  const Units& units = atoms.getUnits();
  text << "\nnatural\t" << atoms.usingNaturalUnits() << "\nkT\t" << atoms.getKbT();
#else
  const Units& units = getUnits();
  text << "\nnatural\t" << usingNaturalUnits() << "\nkT\t" << getkBT();  // TEMP is used up already.
  for (Value* value : recorded)
    if (value->getRank()) text << "\nvector\t" << value->getName();
#endif
  text << "\nunits\t" << units.getEnergy() << '\t' << units.getLength() << '\t' << units.getTime()
       << "\ndt\t" << getTimeStep() << "\nstride\t" << getStride() << "\nrestart\t" << getRestart()
       << "\nsuffix\t" << plumed.getSuffix();
  for (size_t k = 0; k < recorded.size(); ++k) {
    double low = 0, high = 0;
    if (recorded[k]->isPeriodic()) recorded[k]->getDomain(low, high);
    text << (k < getNumberOfArguments() ? "\nargument\t" : "\nmonitor\t") << recorded[k]->getName()
         << '\t' << low << '\t' << high;
  }
  try {
    checkRead();
  } catch (const Exception& unread) {
    std::string words = unread.what();
    std::replace(words.begin(), words.end(), '\n', ' ');
    text << "\nunread\t" << words;
  }
  return text.str();
}

// Return the other biases, and all that they and this action depend on, with their atoms.
std::string Metashus::describeOtherActions() {
  std::ostringstream text;
  const auto biases = plumed.getActionSet().select<Bias*>();
  std::vector<Action*> found(biases.begin(), biases.end());
  std::set<Action*> seen(found.begin(), found.end());
  for (size_t k = 0; k < found.size(); ++k) {
    Action* action = found[k];
    for (Action* needed : action == this ? withMonitors : action->getDependencies())
      if (seen.insert(needed).second) found.push_back(needed);
    if (action == this) continue;
    text << (k < biases.size() ? "\nbias\t" : "\naction\t") << action->getLabel() << '\t' << action->getName() << '\t';
    if (const auto* atomistic = dynamic_cast<ActionAtomistic*>(action))
      for (const AtomNumber& atom : atomistic->getAbsoluteIndexes()) text << atom.serial() << ' ';
  }
  return text.str();
}

Metashus::Metashus(const ActionOptions& given) : PLUMED_BIAS_INIT(given) {
  std::vector<Value*> monitors;
  parseArgumentList("MONITOR", monitors);
  withoutMonitors = withMonitors = getDependencies();
  for (Value* monitor : monitors) withMonitors.push_back(monitor->getPntrToAction());
  recorded = getArguments();
  recorded.insert(recorded.end(), monitors.begin(), monitors.end());
  for (const char* component : {"rbias", "rct"}) {
    addComponent(component);
    componentIsNotPeriodic(component);
  }
  reweighting = getPntrToComponent("rbias");
  offset = getPntrToComponent("rct");

  const std::string input = describeInput();
  if (comm.Get_rank() == 0) helper.start();
  ask("open\nversion\t" METASHUS_VERSION + input, {});
  Reader reader{answer.numbers.data()};
  frameInterval = reader.number();
  kT = reader.number();
  reader.list(walls);
  tables.resize(reader.number());
  for (Table& table : tables) {
    table.order = reader.number();
    table.axes.resize(reader.number());
    for (Axis& axis : table.axes) {
      axis.argument = reader.number();
      for (double* field : {&axis.low, &axis.high, &axis.period}) *field = reader.number();
      reader.list(axis.knots);
      reader.list(axis.offsets);
    }
  }
}

// Not every engine calls runFinalJobs, and a destructor must not throw.
Metashus::~Metashus() {
  try {
    Metashus::runFinalJobs();
  } catch (const std::exception& failure) {
    std::cerr << failure.what() << std::endl;
  }
}

// The first rank asks the helper. All ranks need the answer, even to write its text to the log.
void Metashus::ask(const std::string& request, const Numbers& numbers) {
  if (comm.Get_rank() == 0) helper.ask(request, numbers, answer);
  if (comm.Get_size() > 1) {
    std::vector<unsigned long> sizes{answer.text.size(), answer.numbers.size()};
    comm.Bcast(sizes, 0);
    answer.text.resize(sizes[0]);
    answer.numbers.resize(sizes[1]);
    if (sizes[0]) comm.Bcast(&answer.text[0], sizes[0], 0);
    if (sizes[1]) comm.Bcast(answer.numbers, 0);
  }
  if (answer.numbers.empty()) fail(answer.text);
  if (answer.text.empty()) return;
  log << answer.text;
  log.flush();
}

void Metashus::fail(const std::string& cause) {
  const std::string message = "ERROR in METASHUS " + getLabel() + ": " + cause + "\n";
  log << message;
  log.flush();
  hasEnded = true;
  helper.stop();
  throw Exception(message);
}

// Send rows, and take the next stops, and c(t) and the entries if they have changed.
void Metashus::exchange(const std::string& request, const Numbers& numbers) {
  ask(request, numbers);
  Reader reader{answer.numbers.data()};
  reader.list(stops);
  earlyStops = reader.number();
  nextStop = 0;
  rows.clear();
  if (reader.next == answer.numbers.data() + answer.numbers.size()) return;
  latestOffset = reader.number();
  reader.list(entries);
}

// A monitor may be costly, so PLUMED computes it only for the frames.
void Metashus::prepare() {
  clearDependencies();
  for (Action* needed : getStep() % frameInterval ? withoutMonitors : withMonitors) addDependency(needed);
}

void Metashus::calculate() {
  if (getExchangeStep()) ask("exchange", {});
  row.assign(1, getStep());
  for (Value* value : recorded) {
    row.push_back(value->get());
    if (!std::isfinite(row.back()))
      fail(value->getName() + " is not finite at step " + std::to_string(getStep()) +
           ". Check its definition, or take a shorter time step.");
  }
  // Only now are the actions after this one known.
  if (stops.empty()) exchange("start" + describeOtherActions(), {});
  // V = -kT ln mean exp(-V_k/kT). With one table, that is its own energy.
  double lowest = HUGE_VAL, total = 0;
  for (Table& table : tables) {
    table.evaluate(&row[1], entries);
    lowest = std::min(lowest, table.energy);
  }
  forces.assign(getNumberOfArguments(), 0);
  for (const Table& table : tables) {
    const double share = std::exp((lowest - table.energy) / kT);
    total += share;
    for (size_t k = 0; k < table.axes.size(); ++k) forces[table.axes[k].argument] -= share * table.slopes[k];
  }
  double energy = lowest - kT * std::log(total / tables.size());
  reweighting->set(energy - latestOffset);
  offset->set(latestOffset);
  for (size_t k = 0; k < forces.size(); ++k) {
    const double* wall = &walls[3 * k];
    const double beyond = row[1 + k] - std::min(std::max(row[1 + k], wall[1]), wall[2]);
    energy += 0.5 * wall[0] * beyond * beyond;
    setOutputForce(k, forces[k] / total - wall[0] * beyond);
  }
  setBias(energy);
}

void Metashus::gatherLastRow() {
  const bool isThere = !rows.empty() && rows[rows.size() - lastRow.size()] == lastRow[0];
  if (!isThere) rows.insert(rows.end(), lastRow.begin(), lastRow.end());
}

void Metashus::update() {
  if (row[0] < 0) return;  // A minimiser has no steps.
  if (lastRow.empty() || row[0] != lastRow[0] + 1) {
    gatherLastRow();
    exchange("rows", rows);
    exchange("jump", row);
  } else if (row[0] == stops[nextStop]) {
    rows.insert(rows.end(), row.begin(), row.end());
    if (++nextStop == stops.size()) {
      exchange("rows", rows);
    } else if (nextStop == earlyStops) {  // The helper records these while the engine goes on.
      if (comm.Get_rank() == 0) helper.tell("early", rows);
      rows.clear();
    }
  }
  lastRow = row;
}

void Metashus::runFinalJobs() {
  if (hasEnded) return;
  hasEnded = true;
  gatherLastRow();
  ask("close", rows);
  helper.stop();
}

}  // namespace PLMD

#endif
