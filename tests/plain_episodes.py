"""Episodes, and the stay that is charged, in plain Python on rows of text, to hold the SQL against."""

from datetime import timedelta

from plain_cohort import day


def begins(stay):
    return day(stay["admission_date"])


def ends(stay):
    return day(stay["discharge_date"]) or begins(stay)


def last_stay(episode):
    return max(reversed(episode), key=ends)


def episodes(stays, gap=1):
    """One patient's acute stays, as a list of stays for each episode."""

    def order(stay):
        name = stay["admission_id"]
        return begins(stay), stay["discharge_date"] or "open", stay["transfer"] != "1", len(name), name

    found = []
    for stay in sorted((stay for stay in stays if stay.get("non_acute") != "1"), key=order):
        if found:
            last = last_stay(found[-1])
            days = (begins(stay) - ends(last)).days
            if days <= 0 or (days <= gap and (stay["hospital_id"] != last["hospital_id"] or last["transfer"] == "1")):
                found[-1].append(stay)
                continue
        found.append([stay])
    return found


def charged(stay, episode):
    """The stay that is charged for a matching one, and whether the patient was transferred in too late."""
    if episode[0]["hospital_id"] == stay["hospital_id"]:
        return stay, False
    if (begins(stay) - begins(episode[0])).days <= 2:
        return episode[0], False
    return stay, True


def after_discharge(person, stays, episode, through, days=30, gap=1):
    """The step at which an index episode leaves a study of readmission, or else its hospital, time and status."""
    death, leaves, last = day(person["death_date"]), day(person["exit_date"]), last_stay(episode)
    end = ends(last)
    if any(not stay["discharge_date"] for stay in episode) or end >= through:
        return "discharged"
    if death and death <= end:
        return "discharged_alive"
    if leaves and leaves <= end:
        return "followed_after_discharge"
    if last["against_advice"] == "1":
        return "not_against_advice"
    goes_on = any(stay["non_acute"] == "1" and 0 <= (begins(stay) - end).days <= gap for stay in stays)
    if last["transfer"] == "1" and not goes_on:
        return "no_lost_transfer"
    returns = [later[0] for later in episodes(stays, gap) if begins(later[0]) > end]
    for time in range(1, days + 1):
        today = end + timedelta(time)
        if returns and begins(returns[0]) == today:
            return last["hospital_id"], time, 0 if returns[0]["planned"] == "1" else 1
        if death == today:
            return last["hospital_id"], time, 2
        if today in (leaves, through):
            break
    return last["hospital_id"], time, 0
