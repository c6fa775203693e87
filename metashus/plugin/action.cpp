// The PLUMED action METASHUS. It interpolates tables of the bias, and gathers the values of its
// arguments at the steps that a Python helper process asks for. The methods, the meaning of the
// keywords and the run's folder are all in that process. build.py writes settings.h.

#include "helper.h"
#include "settings.h"
#include "table.h"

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

#include <algorithm>
#include <cmath>
#include <iostream>
#include <set>
#include <sstream>

namespace PLMD {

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
