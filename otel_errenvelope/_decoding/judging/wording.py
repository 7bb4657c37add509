"""The phrases in which vendors say what went wrong. `phrases.py` explains the notation.

This file only recognises them. `meanings.py` decides which verdict they give, and with which
statuses they are trusted.
"""

from __future__ import annotations

from functools import cache

from .phrases import Reader, Wording, near, then

# Terms in which a word of the lists below means something else.
_COMPOUNDS = (
    "credit card/note/memo/transfer/score/amount, load/opening/closing balance,"
    "balance sheet/transaction/type, billing address/agreement/contact/country/email/name/zip,"
    "token/thinking/reasoning/retry/error/time/complexity/limiter/query/memory budget,"
    "campaign/lifetime budget, budget token, subscription key,"
    "page/next/pagination/continuation/sync/cursor/resume/upload/idempotency/lock token,"
    "device/registration/push/card/payment/source/reset/verification/captcha/csrf token,"
    "unexpected/max/input/output/prompt/completion/stop/special token,"
    "token count/id/usage/length/address/amount, your/provisioned capacity,"
    "overloaded credential, temporary password/credential/token/file/url/redirect,"
    "non/not retryable/retriable/transient, session timed/timeout, total request,"
    "query string/parameter, request header/parameter/policies, capacity provider/unit,"
    "factor authentication, extra forbidden,"
    "and/then try/retry, duplicate parameter/field/key/header/tool/argument/column,"
    "optimistic lock/locking/concurrency, no/without/zero error/failure, zero failed"
)

# Synonyms that several wordings share.
_SPENT = (
    "exceeded, exhausted, reached, hit, used up/all, all used, is/was/been/fully used, spent,"
    "depleted, consumed, crossed, surpassed, breached, run/ran out, is/are gone, over the/your/its,"
    "past the/your/its, 超, 用完, 用尽, 耗尽, 达到, 已达"
)
_LACKING = (
    "missing, lack, lacking, insufficient, inadequate, without, not have/contain/include/granted,"
    "not enough/sufficient, require, required, need, needed"
)
_REJECTED = (
    "invalid, incorrect, wrong, bad, expired, revoked, missing, malformed, unknown, unrecognized,"
    "unrecognised, not valid/recognized/recognised/accepted/found/provided/correct/exist, illegal,"
    "no valid, no longer valid, rejected, leaked, deleted, disabled, deactivated, inactive,"
    "not validate/validated/verify/verified, not be validated/verified/decrypted/parsed,"
    "is/are required, 无效, 错误, 过期, 不正确, 失效"
)
_LAPSED = "expired, revoked, invalidated, no longer valid"
_API_KEY = "api/access/subscription/secret/license/app/auth key, apikey, appkey, 密钥, 令牌"

# Money

UNPAID = Wording(
    "payment required, past due, arrears, arrearage, delinquent, good standing, non payment,"
    "nonpayment, spend/spending limit/cap, billing hard/soft limit, can only afford,"
    "negative balance, balance is negative/empty/zero, over budget, out of fund, 欠费",
    near(
        "credit, balance, wallet, prepayment, 余额, 额度",
        "insufficient, not enough/sufficient, too low/little, exhausted, depleted, used up/all,"
        "spent, gone, run/ran out, is below, 不足, 用完, 用尽, 耗尽",
        gap=3,
    ),
    then("no, zero, out of, not have any/enough, require/need/buy/purchase more", "credit", gap=1),
    then("no, zero", "balance", gap=1),
    near("included/prepaid/free/trial credit", _SPENT, gap=3),
    near("budget, spend/spending threshold, spend alert", _SPENT, gap=3),
    then("above, over, exceed", "max/maximum budget", gap=1),
    then("hard limit", "reached, exceeded", gap=1),
    near("overdue, unpaid, outstanding", "account, payment, invoice, bill", gap=2),
    near(
        "billing",
        "disabled, inactive, suspended, closed, not enabled/active/activated/configured, enable,"
        "to be enabled, not been enabled, require, required",
        gap=4,
    ),
    example="Your credit balance is too low to access the API.",
)
UNPAID_CODE = Wording(
    "^ billing error/issue/limit/problem/not, insufficient quota, insufficient user quota,"
    "^ invalid/no subscription $, subscription expired/required/inactive $",
    example="insufficient_quota",
)
ASKS_FOR_MONEY = Wording(
    "top up, recharge, plan and/or billing, billing detail, no active/valid subscription, 充值",
    then("add, buy, purchase", "credit, fund", gap=2),
    near(
        "payment method, credit card, billing information",
        "add, adding, update, require, required, failed",
        gap=3,
    ),
    near("subscription, trial, plan", "expired, ended, inactive, disabled, not active", gap=2),
    example="Your trial has ended.",
)
NO_FUNDS = Wording(
    near("insufficient, not enough/sufficient", "fund, margin, buying power", gap=2),
    example="Insufficient funds in the account.",
)
DECLINED = Wording(
    "declined, decline $, do not honor/honour, ^ refused $, ^ card error $, transaction refused,"
    "^ payment method error $, cvv/cvc/avs failure",
    near("card, credit card", "expired, stolen, refused, rejected", gap=2),
    near("payment, charge, issuer, bank", "refused, rejected", gap=2),
    then("issuer, bank", "not authorize/approve", gap=1),
    example="Your card was declined.",
)
NOT_A_PAYMENT = Wording(
    "invitation, invite, meeting, event, envelope, model, review, pull request, consent",
    example="The invitation was declined.",
)

# Limits

THROTTLED = Wording(
    "rate limit/limited/limiting/limiter/exceeded, ratelimit, ratelimited, throttle, throttled,"
    "throttling, slow down, slowdown, too frequent/frequently/fast/quickly/often/rapidly,"
    "request/call rate/frequency, spike arrest, flood wait/control, over query limit,"
    "throughput exceeded, 频繁, 频率, 限流",
    then("too much", "request weight", gap=0),
    then("too many", "request, call, connection, query, queries, visit", gap=1),
    near(
        "concurrent, concurrency, simultaneous, 并发", "limit, quota, too many, maximum, 超", gap=2
    ),
    example="You are sending requests too quickly.",
)
CALL_LIMIT = Wording("request/call/query limit", example="User request limit reached")
RESOURCE_EXHAUSTED = Wording(
    "resource exhausted, resource has been exhausted", example="RESOURCE_EXHAUSTED"
)
OUT_OF_QUOTA = Wording(
    "usage capped, over quota, total request limit, credit exceeded",
    then("out of", "quota", gap=2),
    then("run/ran out of", "search, searches, request, call, character", gap=1),
    near("free tier, free usage", "exhausted, used up, depleted", gap=5),
    near(
        "quota, allowance, allocation, usage/plan/credit/storage/account limit, usage cap, 配额",
        f"{_SPENT}, exceed, exceeding, insufficient, not enough, no remaining, violation, 不足",
        gap=4,
    ),
    example="The project has used up its quota.",
)
SHORT_WINDOW = Wording(
    "per/each/every/this/current/last second/sec/minute/min/hour, per s/h, secondly, minutely,"
    "hourly, rpm, tpm, qpm, rps, tps, qps, second/minute limit/window/quota, complexity budget,"
    "每秒, 每分钟, 每小时",
    then("request, call, message, token, time", "a/an/in/within second/minute/hour", gap=0),
    then("in/within/over a/an/one", "minute/hour period/window, minute/hour $", gap=0),
    example="Limited to 40 calls / minute",
)
LONG_WINDOW = Wording(
    "daily, weekly, monthly, yearly, annual, today, tomorrow, midnight, rpd, tpd,"
    "per/each/every/this/the/current/last/rolling/next day/week/month, in/within a/one day/month,"
    "day/week/month limit/quota/window/period, billing period/cycle,"
    "每日, 每天, 今日, 当日, 每周, 每月, 本月",
    then("request, call, message, token, email", "a/in/within day/week/month", gap=0),
    example="Limited to 1000 calls / month",
)
CALENDAR_DAY = Wording(
    # The name of such a quota is the only sign: the wait beside it is that of the minute.
    "per day per project/user",
    example="GenerateRequestsPerDayPerProjectPerModel",
)
ANY_LIMIT = Wording(
    "limit, limited, quota, cap, capped, allowance, allowed, allocation, exceed, exceeded,"
    "exhausted, too many, maximum, max, 上限, 限额, 限制, 配额",
    example="The cap is 100.",
)
LIMIT_WAS_MET = Wording(
    _SPENT,
    "exceed, exceeding, too many/frequent/frequently/fast/quickly/often, limited, ratelimited,"
    "throttled, slow down, 频繁, 限流",
    example="Rate limit exceeded",
)
CAP_REACHED = Wording(
    near("limit, maximum number", "reached, exceeded", gap=3),
    then("reached", "max, maximum", gap=1),
    example="You have reached the limit of 3 projects.",
)
ABOUT_SIZE = Wording(
    "size, length, long, large, token, max token, context, character, byte, payload, depth,"
    "complexity, cost, field, page, range, amount, batch, item, memory",
    example="size_limit_exceeded",
)
# gRPC has one status, RESOURCE_EXHAUSTED, for a throttle and for these two. Gateways make it a 429.
MESSAGE_TOO_LARGE = Wording(
    then("message", "larger than max, exceed maximum size, exceed the maximum", gap=2),
    example="grpc: received message larger than max (300 vs. 200)",
)
DATABASE_FULL = Wording(
    "database space exceeded, database full, database is full",
    example="mvcc: database space exceeded",
)
ABOUT_A_BATCH = Wording(
    "in a/the/one/this batch, per batch", example="Too many requests in the batch"
)
STATES_A_RULE = Wording(
    "must, should be, cannot be/exceed, expected", example="rate limit must be a number"
)

# Credentials and rights

BAD_API_KEY = Wording(
    near(_API_KEY, _REJECTED, gap=3),
    then("no, valid", _API_KEY, gap=0),
    then(_API_KEY, _LAPSED, gap=8),
    example="Incorrect API key provided",
)
BAD_CREDENTIAL = Wording(
    "unauthenticated, not authenticated/authed, not logged/signed in, bad auth, login required,"
    "cannot/not authenticate, unable/failed to authenticate, invalid auth/grant/login,"
    "^ invalid session $, session invalidated, ^ invalid/incorrect/wrong key/signature $,"
    "invalid/unknown/unrecognized client $, invalid client id/secret, signature does not match,"
    "expired/revoked token, invalid/bad/missing/wrong/incorrect/malformed token $,"
    "invalid/bad token provided/passed/supplied/.,"
    "^ token invalid/missing, token/key expired/revoked, expired/revoked key, key has/is expired,"
    "session expired, session has/is expired/invalid, unregistered caller,"
    "active/valid access token, 鉴权失败, 认证失败, 未登录",
    near(
        "credential, jwt, access/auth/bearer/refresh/security/session/api/id token,"
        "authentication, authorization header/code, server/bot/oauth/subscription token,"
        "client secret, username or/and password",
        _REJECTED,
        gap=3,
    ),
    then(
        "^/the/your/this token/key",
        "has/is/was expired/revoked/invalid/incorrect/wrong, has been revoked, is not valid,"
        "is no longer valid",
        gap=0,
    ),
    then("access/auth/bearer/refresh/security/session token", _LAPSED, gap=8),
    then("request signature, signature for this request", "not valid/match, invalid", gap=3),
    near("authentication, auth", "failed, failure, error, required", gap=1),
    example="The access token has expired.",
)
BAD_CREDENTIAL_CODE = Wording(
    "authentication, invalid signature/key $, invalid session/token, overloaded credential",
    example="authentication_error",
)
UNAUTHORIZED = Wording("^ unauthorized/unauthorised $", example="Unauthorized")
ABOUT_A_FIELD = Wording(
    "field, parameter, property, json, value, tag, label, metadata, column, name, block",
    example="Invalid key in the metadata object",
)
BAD_KEY = Wording(
    near("key, token, signature", "invalid, incorrect, wrong, expired, revoked, not valid", gap=2),
    then("signature", "not valid/match", gap=4),
    then("key, token", "is required/missing", gap=0),
    example="The key is not valid.",
)
MISSING_SCOPE = Wording(
    near("scope", f"{_LACKING}, not authorized/allowed, mismatch, not match", gap=3),
    example="The token does not contain the scope user:read.",
)
MISSING_PERMISSION = Wording(
    "permission denied/error, no permission, not permitted to, operation not permitted,"
    "not allowed to access, model access denied, plan does not include/support/allow,"
    "无权, 没有权限, 权限不足",
    near("permission, privilege, access right, entitlement", _LACKING, gap=3),
    then("not have", "access", gap=1),
    example="You do not have permission to use this feature.",
)
FORBIDDEN = Wording(
    "^ forbidden, forbidden $, access/request denied, access is/was denied, not authorized,"
    "access not allowed, access is not allowed",
    example="AccessDenied",
)
FORBIDDEN_CODE = Wording("forbidden, permission, unauthorized", example="INVALID_PERMISSIONS")
SHUT_OUT = Wording(
    near(
        "account, user, organization, thread, channel, conversation",
        "locked, suspended, banned, deactivated, restricted, blocked",
        gap=2,
    ),
    example="thread_locked",
)

# Temporary failures

OVERLOADED = Wording(
    "overload, overloaded, saturated, circuit breaking/breaker,"
    "rejected execution, 繁忙, 过载, 负载, 访问量过大",
    then("at, over, no, insufficient, out of, not enough, lack of", "capacity", gap=1),
    then("capacity", "exceeded, exhausted, reached, full, unavailable", gap=1),
    near("traffic, demand, load", "high, heavy, too much, lot of, spike", gap=1),
    near("queue", "full, exceeded", gap=2),
    near("server, service, system, model, engine, backend", "busy", gap=3),
    example="The engine is currently overloaded.",
)
OUT_OF_SPACE = Wording(
    "flood stage, disk usage/watermark/full, no space left, out of disk",
    example="disk usage exceeded flood-stage watermark",
)
TEMPORARY_CODE = Wording(
    "temporary, temporarily, transient, retryable, retriable, try again, retry later, busy,"
    "^ unavailable, service/server/provider/upstream unavailable, ^ timeout $, timed out,"
    "request/gateway/upstream/server timeout, timeout error, deadline exceeded, not ready,"
    "not responding, down $",
    example="temporarily_unavailable",
)
NOT_ANSWERING = Wording(
    "timed out, timeout, deadline exceeded, service/temporarily/currently unavailable,"
    "service is unavailable, under/for maintenance, 超时",
    example="The upstream request timed out.",
)
TRY_LATER = Wording(
    "try again later/shortly/soon, retry later/shortly, try later,"
    "again/retry in a few/couple/moment/minute/second/while/bit/little/short,"
    "temporarily unavailable, 稍后再试, 稍后重试",
    then("wait", "and try/retry", gap=3),
    "and try again later/shortly/soon, and retry later/shortly",
    then("try/retry the/your request, try the/your request again", "later, shortly", gap=1),
    example="Please try again later.",
)
TRY_SOON = Wording(
    "again/retry shortly/momentarily, again/retry in a moment, again/retry in a few second/minute",
    example="Try again in a few seconds.",
)
TRY_AGAIN = Wording(
    "try again $, retry $, retry the/your request/operation/transaction $",
    example="A conflict. Please try again.",
)
SERVER_FAULT = Wording(
    "^ internal $, internal error/failure/exception, internal server/service, server error,"
    "backend/system error, something went wrong, unexpected error, 内部错误, 系统错误",
    example="INTERNAL_SERVER_ERROR",
)
SERVER_FAULT_CODE = Wording(
    "^ internal $, ^ internal error/failure $, ^ internal server/service, ^ server error $",
    example="InternalServiceErrorException",
)
UNSPECIFIC_CODE = Wording("^ api error $, ^ model stream error", example="api_error")

# Locks, conflicts and missing things

LOCKED_CODE = Wording(
    "lock, locked, deadlock, in flight/progress, concurrent, concurrency, ^ aborted $,"
    "too many write",
    example="UNABLE_TO_LOCK_ROW",
)
LOCKED_ON_PURPOSE = Wording(
    "account, user, card, login, password, period, thread, channel, conversation, scope, policy",
    example="ScopeLocked",
)
UNDER_WAY = Wording(
    "being deleted/terminated/created/processed/updated/provisioned, in flight,"
    "still running/processing/pending, another operation, deadlock, contention,"
    "concurrent request/update/write/operation",
    near("another, operation, request, update, already, still, currently", "in progress", gap=4),
    example="Another operation is in progress.",
)
STALE = Wording(
    "optimistic lock/locking/concurrency, stale, latest version, has been modified, out of date,"
    "version conflict/mismatch, conditional check failed",
    example="Apply your changes to the latest version and try again.",
)
ALREADY_EXISTS = Wording(
    "duplicate, duplicated, ^ member/user/record/resource exist, 已存在",
    then("already", "exist, existed, taken, registered, in use, member", gap=2),
    example="The name has already been taken.",
)
CONFLICT_CODE = Wording("conflict, exist $, already", example="CONTACT_EXISTS")
NOT_FOUND = Wording(
    "not found, notfound, no such, not exist, non existent, nonexistent, resource missing,"
    "cannot/not find, not be found, 不存在",
    example="No such customer",
)

# The caller's mistakes

ABOUT_INPUT = Wording(
    "invalid, validation, not found/allowed, unknown, unsupported", example="invalid_rate_limit"
)
ABOUT_A_SCHEMA = Wording("field, argument, parameter, property", example="No such field on Query")
BAD_REQUEST_CODE = Wording(
    "^ invalid request/argument/parameter/param/input, ^ bad request, ^ validation error/failed,"
    "^ bad user input",
    example="invalid_request_error",
)
UNUSABLE_INPUT = Wording(
    "invalid/malformed request/image, unknown/unsupported parameter",
    then("unknown, unsupported, unrecognized", "format, file type, media type", gap=1),
    near("context length/size/window", "exceed, exceeded, maximum, longer than", gap=4),
    near("prompt, input, input/prompt token", "too long/large", gap=3),
    then("model", "does not support", gap=3),
    example="image: unknown format",
)
FAILED = Wording(
    "fail, failed, failure, error, invalid, illegal, incorrect, denied, missing, unauthorized,"
    "forbidden, expired, exceeded, insufficient, required, unsupported, cannot, too many, notok,"
    "not found/exist/allowed/valid/supported, 失败, 错误, 无效, 非法, 异常, 不足, 不存在, 过期",
    example="All operations failed",
)
SUCCEEDED = Wording(
    "success, successful, successfully, succeeded, ok, done, completed, accepted, 成功",
    example="Imported successfully; 2 rows were invalid.",
)

#: Any of these in a message shows that it is about a failure.
OF_FAILURE = frozenset({FAILED, UNPAID, THROTTLED, OUT_OF_QUOTA, OVERLOADED, BAD_API_KEY})

WORDINGS = {name: value for name, value in dict(globals()).items() if isinstance(value, Wording)}
_MAX_TEXT = 1200
# What JSON-RPC's numbers stand for. The last is the Ethereum nodes' addition (EIP-1474).
_NUMBERED = {
    **dict.fromkeys(("-32700", "-32600", "-32601", "-32602"), "invalid request"),
    "-32603": "internal error",
    "-32005": "rate limit",
}


@cache
def _reader() -> Reader:
    """Return the `Reader` for all wordings. It is built on first use, which takes a few ms."""
    return Reader(WORDINGS.values(), _COMPOUNDS)


def in_message(message: str) -> frozenset[Wording]:
    """Return the wordings that occur in an error's message."""
    return _reader().read(message[:_MAX_TEXT])


def in_code(code: str) -> frozenset[Wording]:
    """Return the wordings in an error's code, which may be a URI or a JSON-RPC number."""
    # Of a URI, only the last part names the problem.
    is_uri = "://" in code or code.startswith("/")
    name = code.rstrip("/").rpartition("/")[2] if is_uri else code.replace("/", " ")
    return _reader().read(_NUMBERED.get(code, name.removesuffix("Exception").removesuffix("Fault")))
