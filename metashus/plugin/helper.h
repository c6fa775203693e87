// Starts the Python helper process, and exchanges messages with it. messages.py describes them.

#pragma once

#include "settings.h"

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include <cerrno>
#include <cstdint>
#include <string>
#include <vector>

extern char** environ;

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

}  // namespace
