"""Episodes, and the stay that is charged, in plain Python on rows of text, to hold the SQL against."""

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
