"""The data in Redis, and the one Lua script that reads and changes it.

The script is atomic, and uses the server's clock. Only durations pass to and from it. Workers on
earlier releases use the same keys, so their names and formats must not change.

A budget is one key for each host. It expires when the bucket is full again, within 200 s.

A *notice* is a name that is in force for a while: a hold, or word that a host's budget is low. It
is published on `errenvelope:notices:<database>` for the workers that are listening, and kept in a
sorted set of up to 1,024 entries for those that come later.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._url import checked_store_url
from ..budget import DEFAULT_REFILL_PER_SECOND, DEFAULT_TOKENS
from ..table import MAX_ENTRIES
from .connection import Connection, problem_of

_NOTICES_KEY = "errenvelope:notices"
_BUDGET_KEY = "errenvelope:budget:"
#: Followed by a host. While this notice is in force, workers report their successes there.
LOW_BUDGET = "low "
#: No call goes to this host, so trying the store out touches no budget that is in use.
_TRIAL_HOST = "doctor.invalid:0"

_SOURCE = f"""
local CAPACITY, REFILL_PER_MS = {DEFAULT_TOKENS}, {DEFAULT_REFILL_PER_SECOND} / 1000
local LOW_BELOW, LOW_FOR_MS = CAPACITY * 0.9, 10000
local notices, channel, wants_notices = KEYS[1], ARGV[1], ARGV[2] == '1'
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local position = 2
local function next_argument()
  position = position + 1
  return ARGV[position]
end

-- Every worker hears a notice, so one that adds too little to the one in force is dropped.
local function post(name, ms, least_gain)
  local ends = tonumber(redis.call('ZSCORE', notices, name)) or 0
  if ends > now and now + ms - ends < least_gain then return end
  redis.call('ZADD', notices, now + ms, name)
  redis.call('ZREMRANGEBYRANK', notices, 0, -{MAX_ENTRIES} - 1)
  if redis.call('PTTL', notices) < ms then redis.call('PEXPIRE', notices, ms) end
  -- A user who may not publish can still share the budget.
  redis.pcall('PUBLISH', channel, ms .. ' ' .. name)
end

local granted = {{}}
for index = 2, #KEYS do
  local host = next_argument()
  local wanted, returned = tonumber(next_argument()), tonumber(next_argument())
  local earned, earned_over_ms = tonumber(next_argument()), tonumber(next_argument())

  -- The tokens, when they were counted, and when the bucket was last full. A full one has no key.
  local stored = redis.call('GET', KEYS[index])
  local tokens, counted, last_full = string.match(stored or '', '^([%d.]+) (%d+) (%d+)$')
  tokens, counted = tonumber(tokens) or CAPACITY, tonumber(counted) or now
  last_full = tonumber(last_full) or now

  tokens = tokens + math.max(0, now - counted) * REFILL_PER_MS + returned
  -- Successes are reported late. Those from before an outage must not pay for retries in it.
  if now - earned_over_ms >= last_full then tokens = tokens + earned end
  if tokens >= CAPACITY then tokens, last_full = CAPACITY, now end
  granted[index - 1] = math.min(wanted, math.floor(tokens))
  tokens = tokens - granted[index - 1]

  if tokens < CAPACITY then
    local value = string.format('%.4f %.0f %.0f', tokens, now, last_full)
    redis.call('SET', KEYS[index], value, 'PX', math.ceil((CAPACITY - tokens) / REFILL_PER_MS))
  elseif stored then
    redis.call('DEL', KEYS[index])
  end
  if tokens < LOW_BELOW then post('{LOW_BUDGET}' .. host, LOW_FOR_MS, LOW_FOR_MS / 2) end
end

while position < #ARGV do
  local name = next_argument()
  post(name, tonumber(next_argument()), 100)
end

local in_force = {{}}
if wants_notices then
  -- Being a write, this also fails on a replica, which is of no use to us.
  redis.call('ZREMRANGEBYSCORE', notices, '-inf', now)
  local found = redis.call('ZRANGE', notices, 0, -1, 'WITHSCORES')
  for index = 1, #found, 2 do
    in_force[#in_force + 1] = (found[index + 1] - now) .. ' ' .. found[index]
  end
end
return {{granted, in_force}}
"""
_SHA = hashlib.sha1(_SOURCE.encode(), usedforsecurity=False).hexdigest()


class Notice(NamedTuple):
    name: str
    seconds: float


@dataclass
class BudgetChange:
    """A change to one host's tokens. `returned` and `earned` are added before `wanted` is taken."""

    wanted: int = 0
    returned: float = 0
    earned: float = 0
    #: The seconds since the first of the successes that earned them.
    earned_over: float = 0


@dataclass
class Update:
    """The input of one run of the script: budget changes by host, and notices to post."""

    budgets: defaultdict[str, BudgetChange] = field(
        default_factory=lambda: defaultdict(BudgetChange)
    )
    notices: list[Notice] = field(default_factory=list)
    wants_notices: bool = False


class ScriptResult(NamedTuple):
    #: The tokens taken, by host.
    granted: dict[str, int]
    #: All notices in force, if the update had `wants_notices`.
    notices: list[Notice]


def run(connection: Connection, update: Update) -> ScriptResult:
    """Apply `update` in Redis, and return the granted tokens and the requested notices."""
    from redis.exceptions import NoScriptError

    keys = [_NOTICES_KEY, *(_BUDGET_KEY + host for host in update.budgets)]
    arguments: list[str | float] = [len(keys), *keys, connection.channel, int(update.wants_notices)]
    for host, change in update.budgets.items():
        arguments += [host, change.wanted, change.returned, change.earned, _ms(change.earned_over)]
    for notice in update.notices:
        arguments += [notice.name, max(1, _ms(notice.seconds))]
    try:
        reply = connection.call("EVALSHA", _SHA, *arguments)
    except NoScriptError:  # A server forgets its scripts when it restarts.
        reply = connection.call("EVAL", _SOURCE, *arguments)
    match reply:
        case [list(granted), list(texts)]:
            notices = list(filter(None, map(parse_notice, texts)))
            return ScriptResult(dict(zip(update.budgets, map(int, granted), strict=True)), notices)
    raise ValueError("not the script's reply")


def try_out(connection: Connection, hosts: Iterable[str], notices: list[Notice]) -> None:
    """Raise unless a budget can be written, these hosts' budgets read, and these notices posted."""
    take = Update(notices=notices)
    take.budgets.update({host: BudgetChange() for host in hosts})
    take.budgets[_TRIAL_HOST].wanted = 1
    run(connection, take)
    # Filling the bucket deletes its key, whatever an earlier trial that failed has left in it.
    give_back = Update(wants_notices=True)
    give_back.budgets[_TRIAL_HOST].returned = DEFAULT_TOKENS
    run(connection, give_back)


def check(url: str) -> str | None:
    """Test the store at `url`, for `doctor`. Return a problem and its remedy, or None if it works.

    The text holds no secret.
    """
    try:
        checked_store_url(url)
    except ValueError as error:
        return str(error)
    try:
        with closing(Connection(url)) as connection:
            _use_every_command(connection)
    except Exception as error:
        return problem_of(error)
    return None


def _use_every_command(connection: Connection) -> None:
    """Use the Redis commands that workers need, so that a missing permission raises."""
    connection.call("PING")
    try_out(connection, [], [Notice(LOW_BUDGET + _TRIAL_HOST, 0)])
    connection.call("EVAL", "return 0", 0)
    connection.call("PUBLISH", connection.channel, "")
    connection.call("SUBSCRIBE", connection.channel)


def parse_notice(text: str) -> Notice | None:
    """Parse "<milliseconds> <name>". Return None for other text, since anybody can publish."""
    ms, _, name = text.partition(" ")
    return Notice(name, int(ms) / 1000) if name and ms.isdecimal() and len(ms) < 10 else None


def _ms(seconds: float) -> int:
    return round(seconds * 1000)
